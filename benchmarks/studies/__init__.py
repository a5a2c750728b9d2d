"""The parts of the coverage study. Each module has `run(scale)`, which yields Markdown."""
