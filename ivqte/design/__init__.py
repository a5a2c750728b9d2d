"""From a formula and a frame to one clean, aligned Design."""
