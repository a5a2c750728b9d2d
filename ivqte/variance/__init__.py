"""The one variance behind every number: what was sampled, the sandwich, and its corrections."""
