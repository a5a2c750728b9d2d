"""The kernel engine: local regression as a linear map, applied without ever being stored."""
