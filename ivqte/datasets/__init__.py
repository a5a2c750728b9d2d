"""The data sets of the papers.

>>> datasets.names()
['k401k', 'card', 'nsw', 'cps', 'jtpa', 'card_full', 'jobcorps']
"""

from ivqte.datasets.loading import describe, load, names

__all__ = ["describe", "load", "names"]
