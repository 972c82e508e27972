"""The bundled data sets. The real ones are in the public domain, and come from statsmodels."""

from pathlib import Path

from jaxfilter.app.errors import InputError

DESCRIPTIONS = {
    "nile": "Yearly flow of the Nile at Aswan in 10^8 cubic metres, 1871-1970",
    "co2": "Weekly carbon dioxide at Mauna Loa in ppmv, 1958-2001, with gaps",
    "macro": "Twelve quarterly series of the US economy, 1959-2009",
    "spinner": "Simulated counts of 20 spinning detectors, 512 scans of 62 energy steps",
}
CREDITS = {
    "nile": "First analysed by G. W. Cobb (1978), Biometrika 65(2), 243-251.",
    "co2": "C. D. Keeling and T. P. Whorf (2004), through the Carbon Dioxide Information "
    "Analysis Center, Oak Ridge National Laboratory.",
    "macro": "Compiled by Skipper Seabold in 2009 from FRED (Federal Reserve Bank of St. Louis), "
    "with unemployment from the US Bureau of Labor Statistics.",
    "spinner": "Drawn by jf.background.simulate_record, after Higuchi (1991).",
}
SIMULATED = "spinner"
NAMES = tuple(DESCRIPTIONS)


def path(name: str) -> Path:
    """Return the CSV file of a bundled data set."""
    if name not in NAMES:
        raise InputError(f"No bundled data set is called {name!r}; choose from {', '.join(NAMES)}.")
    if name == SIMULATED:
        raise InputError(f"{name!r} is simulated when it is loaded, and has no file.")
    return Path(__file__).parent / "data" / f"{name}.csv"
