"""Draw the README's picture, and print the output that stands above it."""

from pathlib import Path

import aqr

found = aqr.aqfs("bwt ~ .", aqr.datasets.load_birthwt(), tau=0.3, select="average")
print(found.summary())
figure = found.plot_effects().flat[0].figure
figure.savefig(Path(__file__).parent / "_static" / "birthwt-effects.png", dpi=110)
