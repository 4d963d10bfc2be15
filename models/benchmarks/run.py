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
from collections.abc import Iterable
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import day_floors
import measure
from inputs import book_file, chain_file
from measure import Measurement, apart

import optdsl as od

GUROBI_SECONDS = {2: 4, 4: 31, 8: 47, 12: 59, 16: 68, 20: 72}
"""What Wang et al. report for 150 orders on this many stocks."""


class Benchmarks:
    def __init__(self, folder: Path, arguments: argparse.Namespace) -> None:
        self.folder, self.quick, self.own_chain = folder, arguments.quick, arguments.chain
        self.solver = arguments.solver

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def apart(self, function: Any, *arguments: Any, **options: Any) -> Any:
        """A quick run only shows that the benchmarks work, so it needs no fresh process for each."""
        return function(*arguments, **options) if self.quick else apart(function, *arguments, **options)

    def clear(self, path: Path, **options: Any) -> Measurement:
        return self.apart(measure.clear, path, solver=self.solver, **options)

    def pair(self, title: str, path: Path, default: Measurement | None = None, **limit: Any) -> float:
        """Both formulations, and how many times faster the default is. If `paper` hit its limit, that is a floor."""
        default, paper = default or self.clear(path, **limit), self.clear(path, formulation="paper", **limit)
        if default.proved and paper.proved and abs(default.objective - paper.objective) > 1e-5 * (1 + paper.objective):
            raise SystemExit(f"{title}: the formulations disagree: {default.objective} and {paper.objective}")
        ratio = paper.total / default.total
        qualifier = "" if paper.proved else "over " if default.proved else "unknown, as neither proved it: "
        print(f"{title}\n  default {default}\n  paper   {paper}\n  ratio   {qualifier}{ratio:.1f}", flush=True)
        return ratio

    def proofs(self, books: Iterable[tuple[str, od.Book]]) -> None:
        limit = self.size(60, 2)
        ratios = [self.pair(title, book_file(self.folder, book), time_limit=limit) for title, book in books]
        print(f"geometric mean, with runs cut off at {limit} s: {statistics.geometric_mean(ratios):.1f}")

    def command(self, *arguments: Any) -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "optdsl", *map(str, arguments)], check=True, capture_output=True)
        return time.perf_counter() - started

    def chain(self) -> None:
        markets, strikes = self.size((41, 232), (3, 40))
        paths = {
            f"{2 * markets * strikes} options, a match in {n} of {markets} markets": chain_file(
                self.folder / f"chain-{n}.csv", markets, strikes, n
            )
            for n in (markets // 8, markets)
        }
        for title, path in {**paths, **({str(self.own_chain): self.own_chain} if self.own_chain else {})}.items():
            self.pair(title, path)
            solver = ["--solver", self.solver] if self.solver else []
            quick, plain = (self.command("clear", path, "--formulation", f, *solver) for f in ("default", "paper"))
            print(f"  the whole command: {quick:.2f} s and {plain:.2f} s, ratio {plain / quick:.1f}")
        print(f"optdsl --help: {min(self.command('--help') for _ in range(3)):.2f} s")

    def floor(self) -> None:
        """Reading is left out on both sides."""
        path = chain_file(self.folder / "stale.csv", *self.size((41, 232, 41), (3, 40, 3)), share=0.03)
        ours, least = self.clear(path), self.apart(measure.floor, path)
        if abs(ours.objective - least.objective) > 1e-5 * (1 + least.objective):
            raise SystemExit(f"the floor disagrees: {least.objective}, against {ours.objective}")
        print(f"3% of quotes stale\n  default {ours}\n  floor   {least}")
        print(f"  ratio   {(ours.total - ours.seconds['read']) / least.total:.1f}", flush=True)

    def quotes(self) -> None:
        markets, strikes = self.size((16, 44), (2, 10))
        path = chain_file(self.folder / "quotes.csv", markets, strikes, 1)
        together, fresh = self.apart(measure.quote, path, self.size(100, 5), solver=self.solver)
        print(f"{2 * markets * strikes} options: {together.total:.2f} s; a fresh model for each, {fresh.total:.1f} s")
        print(f"  ratio {fresh.total / together.total:.0f}")

    def baskets(self) -> None:
        for stocks in self.size(GUROBI_SECONDS, [2]):
            book = od.generate.basket_book(stocks, self.size(150, 20), restricted=stocks > 8)
            default = self.clear(path := book_file(self.folder, book))
            title = f"{stocks} stocks (the paper reports {GUROBI_SECONDS[stocks]} s)"
            self.pair(title, path, default, interrupt_after=max(25 * default.total, 10))

    def auction(self) -> None:
        sizes = self.size([(3, 100), (5, 100), (9, 100), (3, 150), (5, 150), (3, 200)], [(3, 30)])
        self.proofs(
            (f"{a} atoms, {n} orders", od.generate.auction_book(a, n, seed=k)) for k, (a, n) in enumerate(sizes)
        )

    def batch(self) -> None:
        sizes = self.size([(5, 100), (10, 100), (20, 100), (5, 150), (10, 150), (5, 200)], [(4, 30)])
        self.proofs((f"{a} assets, {n} orders", od.generate.batch_book(a, n, seed=k)) for k, (a, n) in enumerate(sizes))

    def race(self, title: str, book: od.Book, limit: float) -> None:
        """Both formulations, for the same time."""
        path, limit = book_file(self.folder, book), self.size(limit, 0.5)
        quick, slow = (self.clear(path, time_limit=limit, formulation=own) for own in ("default", "paper"))
        print(f"{title}, in {limit} s\n  default {quick}\n  paper   {slow}", flush=True)

    def large_auction(self) -> None:
        sizes = [(5, 300, 15), (9, 300, 30), (9, 3000, 10), (9, 3000, 60), (35, 3000, 60), (2, 20000, 15)]
        for atoms, orders, limit in self.size(sizes, [(9, 200, 0)]):
            self.race(f"{atoms} atoms, {orders} orders", od.generate.auction_book(atoms, orders), limit)

    def large_batch(self) -> None:
        for assets, orders, limit in self.size([(5, 500, 10), (10, 200, 20), (20, 500, 30)], [(5, 100, 0)]):
            self.race(f"{assets} assets, {orders} orders", od.generate.batch_book(assets, orders), limit)

    def welfare(self) -> None:
        for orders in self.size([3000, 100_000], [300]):
            (book := od.generate.auction_book(9, orders, eagerness=0)).mechanism = "welfare"
            print(f"{orders} orders: {self.clear(book_file(self.folder, book))}", flush=True)

    def day(self) -> None:
        """From a book in memory to an audited result, beside the same problem on bare HiGHS and in plain Pyomo."""
        days = self.size([(48, 400, 0, 0), (24, 400, 250, 0), (24, 400, 0, 60)], [(3, 20, 0, 0), (3, 20, 3, 1)])
        for hours, steps, blocks, plants in days:
            book = od.generate.power_day(hours, steps, blocks, plants)
            print(f"{len(book.orders)} orders in {hours} hours, with {blocks} blocks and {plants} plants")
            path = book_file(self.folder, book)
            floors = {"highspy": self.apart(day_floors.on_highspy, path)}
            if not blocks and not plants:
                floors["Pyomo"] = self.apart(day_floors.in_pyomo, path)
            for name, floor in floors.items():
                print(f"  {name:8} {floor}")
            for pricing in ("marginal", "uniform"):
                ours = self.clear(book_file(self.folder, book.copy(pricing=pricing)), time_limit=60)
                best = floors["highspy"].objective
                if pricing == "marginal" and abs(ours.objective - best) > 1e-6 * best:
                    raise SystemExit(f"the floor disagrees: {best}, against {ours.objective}")
                print(f"  {pricing:8} {ours}", flush=True)

    def time_limits(self) -> None:
        """The whole command against 1.1 times its limit, plus 2 s."""
        orders, limit = self.size((3000, 5), (100, 0.5))
        paths = {
            "chain": chain_file(self.folder / "limited.csv", *self.size((41, 232, 41), (2, 20, 2))),
            "baskets": book_file(self.folder, od.generate.basket_book(self.size(8, 2), self.size(300, 20))),
            "auction": book_file(self.folder, od.generate.auction_book(9, orders)),
            "batch": book_file(self.folder, od.generate.batch_book(30, orders)),
        }
        for name, path in paths.items():
            seconds = self.command("clear", path, "--time-limit", limit)
            print(f"{name}: {seconds:.1f} s at a limit of {limit} s, of {1.1 * limit + 2:.1f} s allowed", flush=True)

    def growth(self) -> None:
        unit = self.size(10, 1)
        makers = {
            "chain": lambda n: chain_file(self.folder / f"growth-{n}.csv", 4 * unit * n, 23 * unit, 0),
            "auction": lambda n: book_file(self.folder, od.generate.auction_book(9, 300 * unit * n)),
            "batch": lambda n: book_file(self.folder, od.generate.batch_book(20, 50 * unit * n)),
        }
        for name, make in makers.items():
            small, large = (self.apart(measure.without_solving, make(n)) for n in self.size((1, 10), (1, 2)))
            steps = [f"{p} {small.seconds[p]:.2f} to {large.seconds[p]:.2f} s" for p in small.seconds]
            print(f"{name}: {', '.join(steps)}, memory {small.megabytes:.0f} to {large.megabytes:.0f} MB", flush=True)

    def jobs(self) -> None:
        (chains := self.folder / "chains").mkdir()
        files, markets, strikes = self.size((12, 20, 200), (2, 2, 20))
        for seed in range(files):
            chain_file(chains / f"{seed}.csv", markets, strikes, markets, seed)
        one, two = (self.command("clear", chains, "--jobs", jobs) for jobs in (1, 2))
        print(f"{files} chains of {2 * markets * strikes} options: {one:.1f} s, and {two:.1f} s on two processes")
        print(f"  ratio {one / two:.2f}")


SECTIONS = ["chain", "quotes", "baskets", "auction", "large_auction", "batch", "large_batch", "growth", "jobs"]
SECTIONS += ["floor", "welfare", "day", "time_limits"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--chain", type=Path)
    parser.add_argument("--solver")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        for section in arguments.sections or SECTIONS:
            print(f"\n== {section}", flush=True)
            getattr(Benchmarks(Path(folder), arguments), section)()


if __name__ == "__main__":
    main()
