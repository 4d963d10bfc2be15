"""The default formulation beside the paper's, on one solver and on seeded books.

python models/benchmarks/run.py                    # everything; about 35 minutes
python models/benchmarks/run.py --quick            # small sizes, in under a minute
python models/benchmarks/run.py chain --chain FILE # one section, on a chain of your own too
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import ParamSpec, TypeVar

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import day_floors
import measure
from inputs import book_file, chain_file
from measure import Measurement, in_fresh_process

import optdsl as od

GUROBI_SECONDS = {2: 4, 4: 31, 8: 47, 12: 59, 16: 68, 20: 72}
"""What Wang et al. report for 150 orders on this many stocks."""

SECTIONS = [
    "chain",
    "quotes",
    "baskets",
    "auction",
    "large_auction",
    "batch",
    "sparse_batch",
    "large_batch",
    "growth",
    "jobs",
    "floor",
    "welfare",
    "day",
    "time_limits",
]
"""The methods of `Benchmarks` that can be run, in their default order."""

P = ParamSpec("P")
T = TypeVar("T")


def time_command(*arguments: object) -> float:
    """The seconds that `optdsl` takes with these arguments, from start to exit."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "optdsl", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - started


def disagree(ours: Measurement, theirs: Measurement) -> bool:
    return abs(ours.objective - theirs.objective) > 1e-5 * (1 + theirs.objective)


class Benchmarks:
    def __init__(self, folder: Path, arguments: argparse.Namespace) -> None:
        self.folder = folder
        self.quick = arguments.quick
        self.users_chain = arguments.chain
        self.solver = arguments.solver

    def size(self, full: T, quick: T) -> T:
        if self.quick:
            return quick
        return full

    def run(self, function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
        """A quick run only shows that the benchmarks work, so it needs no fresh process for each."""
        if self.quick:
            return function(*arguments, **options)
        return in_fresh_process(function, *arguments, **options)

    def clear(self, path: Path, **options: object) -> Measurement:
        return self.run(measure.clear, path, solver=self.solver, **options)

    def compare(self, title: str, path: Path, default: Measurement | None = None, **limit: float) -> float:
        """Both formulations, and how many times faster the default is. If `paper` hit its limit, that is a floor."""
        if default is None:
            default = self.clear(path, **limit)
        paper = self.clear(path, formulation="paper", **limit)
        if default.proved and paper.proved and disagree(default, paper):
            raise SystemExit(f"{title}: the formulations disagree: {default.objective} and {paper.objective}")

        if paper.proved:
            qualifier = ""
        elif default.proved:
            qualifier = "over "
        else:
            qualifier = "unknown, as neither proved it: "
        ratio = paper.total / default.total
        print(f"{title}\n  default {default}\n  paper   {paper}\n  ratio   {qualifier}{ratio:.1f}", flush=True)
        self.on_gurobi(title, path, default, **limit)
        return ratio

    def on_gurobi(self, title: str, path: Path, default: Measurement, **limit: float) -> None:
        """The paper's model, where Gurobi is installed and its licence takes a model of this size."""
        if not find_spec("gurobipy"):
            return
        try:
            gurobi = self.run(measure.clear, path, solver="gurobi", formulation="paper", **limit)
        except RuntimeError as error:
            if "size-limited" not in str(error):
                raise
            print("  gurobi  too large for its licence", flush=True)
            return
        if default.proved and gurobi.proved and disagree(default, gurobi):
            raise SystemExit(f"{title}: Gurobi disagrees: {gurobi.objective}, against {default.objective}")
        print(f"  gurobi  {gurobi}", flush=True)

    def compare_proofs(self, generate: Callable[..., od.Book], noun: str, sizes: list[tuple[int, int]]) -> None:
        """The time to a proof, on a book of each size: a count of what `noun` names, and a count of orders."""
        limit = self.size(60, 2)
        ratios = []
        for seed, (count, orders) in enumerate(sizes):
            path = book_file(self.folder, generate(count, orders, seed=seed))
            ratios.append(self.compare(f"{count} {noun}, {orders} orders", path, time_limit=limit))
        print(f"geometric mean, with runs cut off at {limit} s: {statistics.geometric_mean(ratios):.1f}")

    def race(self, title: str, book: od.Book, limit: float) -> None:
        """Both formulations, for the same time."""
        limit = self.size(limit, 0.5)
        self.compare(f"{title}, in {limit} s", book_file(self.folder, book), time_limit=limit)

    # The sections

    def chain(self) -> None:
        markets, strikes = self.size((41, 232), (3, 40))
        paths = {}
        for matching in (markets // 8, markets):
            title = f"{2 * markets * strikes} options, a match in {matching} of {markets} markets"
            paths[title] = chain_file(self.folder / f"chain-{matching}.csv", markets, strikes, matching)
        if self.users_chain:
            paths[str(self.users_chain)] = self.users_chain

        solver = ["--solver", self.solver] if self.solver else []
        for title, path in paths.items():
            self.compare(title, path)
            print(f"  the default's whole command: {time_command('clear', path, *solver):.2f} s")
        start_up = min(time_command("--help") for _ in range(3))
        print(f"optdsl --help: {start_up:.2f} s")

    def quotes(self) -> None:
        markets, strikes = self.size((16, 44), (2, 10))
        path = chain_file(self.folder / "quotes.csv", markets, strikes, matching=1)
        together, fresh = self.run(measure.quote, path, sample=self.size(100, 5), solver=self.solver)
        print(f"{2 * markets * strikes} options: {together.total:.2f} s; a fresh model for each, {fresh.total:.1f} s")
        print(f"  ratio {fresh.total / together.total:.0f}")

    def baskets(self) -> None:
        orders = self.size(150, 20)
        for stocks in self.size(list(GUROBI_SECONDS), [2]):
            book = od.generate.basket_book(stocks, orders, restricted=stocks > 8)
            path = book_file(self.folder, book)
            default = self.clear(path)
            title = f"{stocks} stocks (the paper reports {GUROBI_SECONDS[stocks]} s)"
            self.compare(title, path, default, interrupt_after=max(25 * default.total, 10))

    def auction(self) -> None:
        sizes = self.size([(3, 100), (5, 100), (9, 100), (3, 150), (5, 150), (3, 200)], [(3, 30)])
        self.compare_proofs(od.generate.auction_book, "atoms", sizes)

    def large_auction(self) -> None:
        sizes = [(5, 300, 15), (9, 300, 30), (9, 3000, 10), (9, 3000, 60), (35, 3000, 60), (2, 20000, 15)]
        for atoms, orders, limit in self.size(sizes, [(9, 200, 0)]):
            self.race(f"{atoms} atoms, {orders} orders", od.generate.auction_book(atoms, orders), limit)

    def batch(self) -> None:
        sizes = self.size([(5, 100), (10, 100), (5, 150), (10, 150), (5, 200)], [(4, 30)])
        self.compare_proofs(od.generate.batch_book, "assets", sizes)

    def sparse_batch(self) -> None:
        for assets, orders in self.size([(20, 100), (50, 100)], [(12, 45)]):
            for seed in range(self.size(4, 1)):
                book = od.generate.batch_book(assets, orders, seed=seed)
                self.race(f"{assets} assets, {orders} orders, seed {seed}", book, 30)

    def large_batch(self) -> None:
        sizes = [(5, 500, 10), (10, 200, 20), (20, 500, 30)]
        for assets, orders, limit in self.size(sizes, [(5, 100, 0)]):
            self.race(f"{assets} assets, {orders} orders", od.generate.batch_book(assets, orders), limit)

    def growth(self) -> None:
        """Time and memory outside the solver, on a book and on one that is many times larger."""
        unit = self.size(10, 1)

        def chain(scale: int) -> Path:
            path = self.folder / f"growth-{scale}.csv"
            return chain_file(path, markets=4 * unit * scale, strikes=23 * unit, matching=0)

        def auction(scale: int) -> Path:
            return book_file(self.folder, od.generate.auction_book(9, 300 * unit * scale))

        def batch(scale: int) -> Path:
            return book_file(self.folder, od.generate.batch_book(20, 50 * unit * scale))

        for name, write in (("chain", chain), ("auction", auction), ("batch", batch)):
            small = self.run(measure.without_solving, write(1))
            large = self.run(measure.without_solving, write(self.size(10, 2)))
            steps = [f"{phase} {small.seconds[phase]:.2f} to {large.seconds[phase]:.2f} s" for phase in small.seconds]
            print(f"{name}: {', '.join(steps)}, memory {small.megabytes:.0f} to {large.megabytes:.0f} MB", flush=True)

    def jobs(self) -> None:
        chains = self.folder / "chains"
        chains.mkdir()
        files, markets, strikes = self.size((12, 20, 200), (2, 2, 20))
        for seed in range(files):
            chain_file(chains / f"{seed}.csv", markets, strikes, matching=markets, seed=seed)
        one = time_command("clear", chains, "--jobs", 1)
        two = time_command("clear", chains, "--jobs", 2)
        print(f"{files} chains of {2 * markets * strikes} options: {one:.1f} s, and {two:.1f} s on two processes")
        print(f"  ratio {one / two:.2f}")

    def floor(self) -> None:
        """Reading is left out on both sides."""
        markets, strikes = self.size((41, 232), (3, 40))
        path = chain_file(self.folder / "stale.csv", markets, strikes, matching=markets, share=0.03)
        ours = self.clear(path)
        floor = self.run(measure.floor, path)
        if disagree(ours, floor):
            raise SystemExit(f"the floor disagrees: {floor.objective}, against {ours.objective}")
        ratio = (ours.total - ours.seconds["read"]) / floor.total
        print(f"3% of quotes stale\n  default {ours}\n  floor   {floor}")
        print(f"  ratio   {ratio:.1f}", flush=True)

    def welfare(self) -> None:
        for orders in self.size([3000, 100_000], [300]):
            book = od.generate.auction_book(9, orders, eagerness=0)
            book.mechanism = "welfare"
            ours = self.clear(book_file(self.folder, book))
            print(f"{orders} orders: {ours}", flush=True)

    def day(self) -> None:
        """From a book in memory to an audited result, beside the same problem on bare HiGHS and in plain Pyomo."""
        days = self.size([(48, 400, 0, 0), (24, 400, 250, 0), (24, 400, 0, 60)], [(3, 20, 0, 0), (3, 20, 3, 1)])
        for hours, steps, blocks, plants in days:
            book = od.generate.power_day(hours, steps, blocks, plants)
            print(f"{len(book.orders)} orders in {hours} hours, with {blocks} blocks and {plants} plants")
            path = book_file(self.folder, book)
            floors = {"highspy": self.run(day_floors.on_highspy, path)}
            if not blocks and not plants:
                floors["Pyomo"] = self.run(day_floors.in_pyomo, path)
            for name, floor in floors.items():
                print(f"  {name:8} {floor}")

            best = floors["highspy"].objective
            for pricing in ("marginal", "uniform"):
                path = book_file(self.folder, book.copy(pricing=pricing))
                ours = self.clear(path, time_limit=60)
                if pricing == "marginal" and abs(ours.objective - best) > 1e-6 * best:
                    raise SystemExit(f"the floor disagrees: {best}, against {ours.objective}")
                print(f"  {pricing:8} {ours}", flush=True)

    def time_limits(self) -> None:
        """The whole command against 1.1 times its limit, plus 2 s."""
        markets, strikes = self.size((41, 232), (2, 20))
        stocks, basket_orders = self.size((8, 300), (2, 20))
        orders, limit = self.size((3000, 5), (100, 0.5))
        paths = {
            "chain": chain_file(self.folder / "limited.csv", markets, strikes, matching=markets),
            "baskets": book_file(self.folder, od.generate.basket_book(stocks, basket_orders)),
            "auction": book_file(self.folder, od.generate.auction_book(9, orders)),
            "batch": book_file(self.folder, od.generate.batch_book(30, orders)),
        }
        for name, path in paths.items():
            seconds = time_command("clear", path, "--time-limit", limit)
            print(f"{name}: {seconds:.1f} s at a limit of {limit} s, of {1.1 * limit + 2:.1f} s allowed", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--chain", type=Path)
    parser.add_argument("--solver")
    arguments = parser.parse_args()
    unknown = set(arguments.sections) - set(SECTIONS)
    if unknown:
        parser.error(f"there is no section {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        benchmarks = Benchmarks(Path(folder), arguments)
        for section in arguments.sections or SECTIONS:
            print(f"\n== {section}", flush=True)
            getattr(benchmarks, section)()


if __name__ == "__main__":
    main()
