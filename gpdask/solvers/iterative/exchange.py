"""How pieces read rows of each other's tables, with few tasks and only those rows on the way.

Each piece holds a range of the rows of some tables. A row that several hold is the sum of their
shares. What a piece wants from its few closest neighbours comes straight from them. The little
that it wants from all others, such as coarse moments, is much the same for every piece, and is
added up once in a hub. All that one worker has for another travels as one bundle.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import getitem
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.solvers.iterative.pieces import CubePieces

#: The most pieces that one reads from directly, itself included.
_DIRECT = 12
#: The hub's number among the pieces.
_HUB = -1

Tables: TypeAlias = Sequence[Any]
#: A piece that holds rows, and one that wants them.
Link: TypeAlias = tuple[int, int]
#: Adds the tasks for each piece's `post_for`, and gives them with the ``held`` ranges.
Planner: TypeAlias = Callable[[Graph], tuple[list[Ref], Ref]]


class Parcel(NamedTuple):
    """Rows of a table, by their places at each end of a link."""

    table: int
    held: np.ndarray | slice
    wanted: np.ndarray | slice


class Post(NamedTuple):
    """What a piece knows of an exchange."""

    #: The number of its rows in each table: of those that it holds, and of those that it wants.
    sizes: tuple[list[int], list[int]]
    parcels: dict[Link, list[Parcel]]
    #: Until the hub is planned, for each table: the rows wanted from it, and their places.
    relayed: Sequence[tuple[np.ndarray, np.ndarray]] = ()


def _index(rows: np.ndarray) -> np.ndarray | slice:
    """An index for ascending rows, which costs nothing if they follow each other."""
    if rows[-1] - rows[0] == len(rows) - 1:
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows.astype(np.int32)


def rows_at(table: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
    """``table[index]``, by the quickest way."""
    return table[index] if isinstance(index, slice) else table.take(index, axis=0)


def parcels_from(
    held: Sequence[np.ndarray], wanted: Sequence[np.ndarray], places: Tables | None = None
) -> list[Parcel]:
    """The ascending ``wanted`` rows of each table that lie in a piece's ``held`` range of it.

    They go to their ``places``, or else to where they are in ``wanted``.
    """
    parcels = []
    for table, (ends, rows) in enumerate(zip(held, wanted)):
        low, high = np.searchsorted(rows, ends).tolist()
        if low < high:
            to = slice(low, high) if places is None else _index(places[table][low:high])
            parcels.append(Parcel(table, _index(rows[low:high] - ends[0]), to))
    return parcels


def assembled(sizes: Sequence[int], shares: Iterable[tuple[int, Any, np.ndarray]]) -> list[Any]:
    """Tables from shares, which are a table's number, places and values. An empty one is None."""
    tables: list[Any] = [None] * len(sizes)
    for table, places, values in shares:
        if tables[table] is None:
            tables[table] = np.zeros((sizes[table], *values.shape[1:]), values.dtype)
        tables[table][places] += values
    return tables


def post_for(number: int, held: Sequence[np.ndarray], wanted: Sequence[np.ndarray]) -> Post:
    """Plan how a piece gets the ascending ``wanted`` rows of each table.

    ``held`` has the (pieces, 2) ranges of each table.
    """
    spans = [np.searchsorted(rows, ends) for rows, ends in zip(wanted, held)]
    counts = np.sum([span[:, 1] - span[:, 0] for span in spans], axis=0)
    sources = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    direct, distant = np.split(sources, [len(sources) if number == _HUB else _DIRECT])
    relayed, places = [], []
    for rows, span in zip(wanted, spans):
        by_hub = np.zeros(len(rows), dtype=bool)
        for low, high in span[distant]:
            by_hub[low:high] = True
        relayed.append((rows[by_hub], np.flatnonzero(by_hub)))
        places.append(np.flatnonzero(~by_hub))
    rest = [rows[at] for rows, at in zip(wanted, places)]
    parcels = {
        (source, number): parcels_from([ends[source] for ends in held], rest, places)
        for source in sorted(direct.tolist())
    }
    sizes = [int(ends[number, 1] - ends[number, 0]) for ends in held], [*map(len, wanted)]
    return Post(sizes, parcels, relayed if len(distant) else ())


def _links(post: Post) -> tuple[list[Link], bool]:
    return [link for link, parcels in post.parcels.items() if parcels], bool(post.relayed)


def _relayed(post: Post) -> Any:
    return post.relayed


def _hub_post(held: Sequence[np.ndarray], readers: Sequence[int], relayed: Sequence[Any]) -> Post:
    rows = [np.unique(np.concatenate([ids for ids, _ in asked])) for asked in zip(*relayed)]
    parcels = post_for(_HUB, held, rows).parcels
    for at in range(len(held[0])):
        parcels.setdefault((at, _HUB), [])
    for reader, asked in zip(readers, relayed):
        parcels[_HUB, reader] = [
            Parcel(table, _index(np.searchsorted(rows[table], ids)), _index(places))
            for table, (ids, places) in enumerate(asked)
            if len(ids)
        ]
    return Post(([*map(len, rows)], [*map(len, rows)]), parcels)


def _told(links: Sequence[Link], post: Post) -> dict[Link, list[Parcel]]:
    return {link: post.parcels[link] for link in links}


def _completed(post: Post, told: Sequence[dict[Link, list[Parcel]]]) -> Post:
    return Post(post.sizes, post.parcels | {k: v for some in told for k, v in some.items()})


def _packed(back: bool, link: Link, post: Post, tables: Tables) -> list[np.ndarray]:
    parcels = post.parcels[link]
    return [rows_at(tables[table], wanted if back else held) for table, held, wanted in parcels]


def _bundled(
    back: bool, links: Sequence[Link], posts: Sequence[Post], tables: Sequence[Tables]
) -> list[list[np.ndarray]]:
    return [_packed(back, *given) for given in zip(links, posts, tables)]


def _received(back: bool, links: Sequence[Link], post: Post, packs: Sequence[Tables]) -> list[Any]:
    shares = (
        (table, held if back else wanted, values)
        for link, pack in zip(links, packs)
        for (table, held, wanted), values in zip(post.parcels[link], pack)
    )
    return assembled(post.sizes[not back], shares)


class Exchange:
    """Brings each piece the rows that it wants, or takes values for those rows back."""

    def __init__(self, pieces: CubePieces) -> None:
        self.pieces, self._posts = pieces, Persisted()
        self._links: list[Link] = []

    def _post_tasks(self, plan: Planner, graph: Graph) -> list[Ref]:
        pieces, first = self.pieces, Graph()
        tasks, held = plan(first)
        held, *posts = first.persist([held, *tasks])
        found = pieces.collect(_links, posts)
        held, *posts = map(graph.share, (held, *posts))
        links = [link for direct, _ in found for link in direct]
        if readers := [at for at, (_, relayed) in enumerate(found) if relayed]:
            relayed = pieces.each(graph, "relayed", _relayed, posts)
            asked = [relayed[at] for at in readers]
            posts.append(
                graph.add_at(pieces.homes[_HUB], "hub", _hub_post, held, tuple(readers), asked)
            )
            links += [*((at, _HUB) for at in range(len(pieces))), *((_HUB, at) for at in readers)]
        # The other end of each link must learn of it.
        news: dict[tuple[int, int], list[Link]] = {}
        for link in links:
            if link[0] != link[1]:
                news.setdefault(link[::-1] if link[0] == _HUB else link, []).append(link)
        told: list[list[Ref]] = [[] for _ in range(len(pieces))]
        for (learner, planner), about in news.items():
            home = pieces.homes[planner]
            told[learner].append(graph.add_at(home, "links", _told, tuple(about), posts[planner]))
        self._links = links
        given = zip(pieces.homes, posts, told)
        complete = [graph.add_at(home, "post", _completed, *parts) for home, *parts in given]
        return [*complete, *posts[len(pieces) :]]

    def add(
        self, graph: Graph, plan: Planner, tables: Sequence[Ref], back: bool = False
    ) -> list[Call]:
        """Calls that give each piece's wanted rows, from the ``tables`` of those that hold them.

        ``back`` is the transpose: ``tables`` have the wanted rows, and the holders get their sums.
        """
        posts = list(map(graph.share, self._posts.get(partial(self._post_tasks, plan))))
        homes, tables = self.pieces.homes, list(tables)
        bundles: dict[tuple[Any, Any], list[Link]] = {}
        arriving: dict[int, list[Link]] = {at: [] for at in range(_HUB, len(homes))}
        for link in self._links:
            sender, receiver = link[back], link[not back]
            arriving[receiver].append(link)
            if sender != _HUB and homes[sender] != homes[receiver]:
                bundles.setdefault((homes[sender], homes[receiver]), []).append(link)
        packs: dict[Link, Call] = {}
        for (home, _), links in bundles.items():
            given = ([refs[link[back]] for link in links] for refs in (posts, tables))
            bundle = graph.add_at(home, "halo", _bundled, back, tuple(links), *given)
            packs |= {link: Call(getitem, bundle, at) for at, link in enumerate(links)}

        def arguments(at: int) -> tuple[Any, ...]:
            local = partial(Call, _packed, back)
            links = tuple(arriving[at])
            sent = [packs.get(k) or local(k, posts[at], tables[k[back]]) for k in links]
            return back, links, posts[at], sent

        if arriving[_HUB]:
            tables.append(graph.add_at(homes[_HUB], "hub", _received, *arguments(_HUB)))
        return [Call(_received, *arguments(at)) for at in range(len(homes))]
