"""The diagnostics of a fit, as the user sees them."""

from ivqte.base.storable import Storable
from ivqte.derived.diagnosis import Diagnosis
from ivqte.report import descriptions


class Diagnostics(Diagnosis, Storable, stored_as="Diagnostics", has_frames=True):
    """Pandas objects that describe a fit's design. Those about compliers need an instrument.

    Attributes
    ----------
    first_stage
        The instrument's average effect on the treatment, its standard error, and F.
    shares
        Of compliers, always-takers and never-takers.
    complier_means
        The covariates' means for everyone and for compliers.
    overlap
        The score's distribution in each arm: of the instrument, or else of the treatment.
    balance
        Differences between the arms' covariate means, in pooled standard deviations, before and
        after the fit's weights.
    effective_sample_size
        Each arm's rows, and Kish's (Σw)²/Σw² under those weights.
    propensity, log_likelihood
        The coefficients of a logit or probit score. Their standard errors are the information
        matrix's, unless there are weights or clusters.
    strength
        For "2sls" and "ivqr", each endogenous term's linear first stage: the instruments' partial
        R², their robust F, Montiel Olea and Pflueger's effective F, and Sanderson and
        Windmeijer's F given the other terms. Unless the treatment and one instrument are binary,
        this and the F in `first_stage` are all that there is.

    Examples
    --------
    >>> fit = ivate("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> fit.diagnostics().shares.estimate.round(2).to_dict()
    {'compliers': 0.68, 'always-takers': 0.0, 'never-takers': 0.32}
    """

    def __repr__(self) -> str:
        return "\n\n".join(map(str, descriptions.of_diagnostics(self)))

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in descriptions.of_diagnostics(self))
