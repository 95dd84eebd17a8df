"""Seeded, quick Hypothesis runs. Every rank draws the same examples, so they may be used on a grid."""

from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

# Hypothesis also draws the literals of whichever of our modules are imported. The examples would then depend
# on the tests that ran before, and could differ between ranks. No setting turns that off, so pyproject.toml
# limits the version.
assert callable(providers.is_local_module_file)
providers.is_local_module_file = lambda path: False

settings.register_profile(
    "distpolar",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    # Shrinking on one rank would leave the others in a collective.
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("distpolar")
# An example takes many times as long on ranks that share the cores, and each grid draws the same ones.
settings.register_profile("several ranks", settings.get_profile("distpolar"), max_examples=6)
