"""One picture of each kind. `python models/pictures.py docs/images` draws those in the manual."""

import argparse
from pathlib import Path

import optdsl as od

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, help="where to write them; without it, nothing is written")
folder = parser.parse_args().folder
data = Path(__file__).parent / "data"

pictures = {
    "payoff": ("payoff", od.clear(od.read_book(data / "example_1.json"))),
    "basket-payoff": ("payoff", od.clear(od.read_book(data / "baskets.json"))),
    "spreads": ("spreads", od.quote(od.generate.option_chain("XYZ", 20))),
    "depth": ("depth", od.clear(od.generate.auction_book(1, 60, eagerness=0, seed=2))),
    "prices": ("prices", od.clear(od.generate.power_day(24, 40))),
    "rings": ("rings", od.clear(od.generate.batch_book(6, 30, seed=2))),
    "rounds": ("rounds", od.clear(od.generate.basket_book(4, 40, noise=2**-3, seed=1))),
}

if folder:
    folder.mkdir(parents=True, exist_ok=True)
for name, (kind, result) in pictures.items():
    path = folder / f"{name}.png" if folder else None
    figure = od.plot(result, kind, path=path)
    print(f"{name:15}{figure.get_suptitle()}")
