"""What each data set is, who made it, and where it lives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    file: str
    about: str
    collector: str
    citation: str
    terms: str
    columns: str
    shipped: bool = True
    url: str | None = None
    sha256: str | None = None


_WOOLDRIDGE = (
    "Public-use survey data, as distributed with J. M. Wooldridge's Introductory Econometrics and "
    "copied from the Python package wooldridge (MIT licence). Cite the source."
)
_CAUSALDATA = "Public research data, copied from the Python package causaldata (MIT licence). Cite the source."
_NOT_SHIPPED = "Not redistributed with ivqte; the source's terms apply. Cite the source."
_LALONDE = (
    "LaLonde (1986), American Economic Review 76; Dehejia and Wahba (1999), Journal of the "
    "American Statistical Association 94"
)
_LALONDE_COLUMNS = (
    "treat (in the programme); age; educ (years); black, hisp, marr, nodegree (0/1); re74, re75, "
    "re78 (earnings in dollars); data_id (the sample's name)"
)
_NLS = "National Longitudinal Survey of Young Men, sponsored by the US Department of Labor"
_CARD = (
    'Card (1995), "Using Geographic Variation in College Proximity to Estimate the Return to '
    'Schooling", in Aspects of Labour Market Behaviour, University of Toronto Press'
)
_RAW = "https://raw.githubusercontent.com"

CATALOGUE = {
    "k401k": Entry(
        "k401k.csv.gz",
        "9,275 US households in 1991, with their 401(k) eligibility, participation and assets",
        "US Census Bureau, Survey of Income and Program Participation; sample prepared for "
        "Poterba, Venti and Wise",
        "Abadie (2003), Journal of Econometrics 113",
        _WOOLDRIDGE,
        "e401k (eligible); p401k (participates); pira (has an IRA); nettfa (net financial assets, "
        "$1,000); inc (income, $1,000); age; marr; male; fsize (family size); incsq, agesq (squares)",
    ),
    "card": Entry(
        "card.csv.gz",
        "3,010 young men with their 1976 wage and whether they grew up near a college",
        _NLS,
        _CARD,
        _WOOLDRIDGE,
        "wage (cents an hour), lwage; educ; nearc2, nearc4 (near a two- or four-year college in "
        "1966); age, exper, expersq; black; smsa, south (1976), smsa66, south66, reg661 to reg669 "
        "(1966); fatheduc, motheduc; momdad14, sinmom14, step14, libcrd14 (home at 14); KWW, IQ "
        "(test scores); enroll; married (1 if so, other codes otherwise); weight (sampling); id",
    ),
    "nsw": Entry(
        "nsw.csv.gz",
        "445 men of the National Supported Work experiment: 185 treated and 260 controls",
        "Manpower Demonstration Research Corporation",
        _LALONDE,
        _CAUSALDATA,
        _LALONDE_COLUMNS,
    ),
    "cps": Entry(
        "cps.csv.gz",
        "15,992 men of the Current Population Survey, a non-experimental comparison for nsw",
        "US Census Bureau and Bureau of Labor Statistics; sample drawn by LaLonde",
        _LALONDE,
        _CAUSALDATA,
        _LALONDE_COLUMNS,
    ),
    "jtpa": Entry(
        "jtpa.dta",
        "11,204 adults of the National JTPA Study, with their earnings over 30 months",
        "Abt Associates and MDRC, for the US Department of Labor",
        "Bloom et al. (1997), Journal of Human Resources 32; Abadie, Angrist and Imbens (2002), "
        "Econometrica 70",
        _NOT_SHIPPED,
        "earnings; assignmt (offered training); training (enrolled); sex (1 for men); age, and "
        "age2225 to age4554 (groups); black; hispanic; hsorged, married, wkless13 (with some "
        "imputed fractions); afdc; class_tr, ojt_jsa, oth_serv (recommended service); f2sms (in "
        "the second follow-up); prevearn; pbhous; site",
        shipped=False,
        url=f"{_RAW}/aahrens1/ddml/6313ba3e1b9fb595325cf0336e86d3f7434373c6/data/jtpa.dta",
        sha256="b2e1a9ef217fa79919f5e6c8fd9bc85fea912ec80d04a071e3936605a7fe8ec6",
    ),
    "card_full": Entry(
        "card1995.dta",
        "Card's full extract of 3,613 young men, including those with no 1976 wage",
        _NLS,
        _CARD,
        _NOT_SHIPPED,
        "wage76, lwage76; ed76; age76; nearc2, nearc4; kww, iq; black; smsa66r, smsa76r, reg76r, "
        "reg661 to reg669; daded, momed, nodaded, nomomed, famed (parents' schooling); momdad14, "
        "sinmom14; weight; and the same measures for 1978 and 1980",
        shipped=False,
        url=f"{_RAW}/huhuaping/course-emiii-accompany/e68326e40e68c93284d7573ec688f37cb31f058c"
        "/IV-wage-card/card1995.dta",
        sha256="86c2397353fbeef74b48b1094db984cd25275cb58e1770d268e8e8854e0cb4ff",
    ),
    "jobcorps": Entry(
        "jobcorps.csv",
        "11,313 youths of the National Job Corps Study who gave the 48-month interview. There is "
        "no download: export the columns below to CSV from Eren and Ozbeklik's file in the "
        "Journal of Applied Econometrics data archive (2014, 29(4)), whose own names and layout "
        "may differ",
        "Mathematica Policy Research, for the US Department of Labor",
        "Schochet, Burghardt and McConnell (2008), American Economic Review 98; Eren and Ozbeklik "
        "(2014), Journal of Applied Econometrics 29",
        _NOT_SHIPPED,
        "assignment; participation; EARNY4 (weekly earnings in the fourth year); female; age_cat "
        "(age in years); race_eth (1 is not a minority); hs_ged (its code 999 is read as missing)",
        shipped=False,
    ),
}

JOBCORPS_COLUMNS = (
    "assignment",
    "participation",
    "EARNY4",
    "female",
    "age_cat",
    "race_eth",
    "hs_ged",
)
