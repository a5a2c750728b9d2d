"""What describes a sample or a fit's design, apart from its effects."""
