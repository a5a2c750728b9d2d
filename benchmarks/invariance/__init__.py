"""Invariances as the oracle for options.

Nobody knows the right answer for every combination of options, but everyone knows what must not
change it: the order of the rows, the units of a variable, or which of two ways one writes the same
model. `cases` combines the options, `changes` rewrites a call, `members` reads a result, and
`checks` compares the readings.
"""
