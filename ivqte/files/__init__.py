"""Any table or file in, a pandas frame out."""
