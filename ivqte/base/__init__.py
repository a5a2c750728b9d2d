"""What every layer uses: findings, checks of arguments, memory limits and progress bars."""
