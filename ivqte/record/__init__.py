"""Everything that a result holds, how it is made from estimates, and its stored form."""
