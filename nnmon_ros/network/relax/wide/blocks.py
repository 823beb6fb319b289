"""A network as arrays without the zeros: each layer is dense in the values it reads, or sparse."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nnmon_ros.network.activations import PRODUCT, SINGLE, SOFTPLUS
from nnmon_ros.network.graph import Network, roundoff
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import INF, Array, Indices

Singles = NDArray[np.float32]

# Of a layer: its first value, its rows, its columns (0 if it is sparse), its place in `sources`.
FIRST, ROWS, COLUMNS, SOURCES, ACTIVATION = range(5)
# Of a value. RELATIVE to SPARABLE are its `Rounding`. SLIP is the relative error of a sweep's
# step through it, and PORTION the share of the work that is left which its layer may use.
BIAS, RELATIVE, FLOOR, UNIT, SUMMED, SPARABLE, SLIP, PORTION, STEEPNESS = range(9)
# Of a value: where its weights begin; its ROLE; for an output, the ROOT of whose argument it is a
# function, with a slope of at most STEEPNESS; and its GATE. Taken in the ORDER given, a layer's
# rows with the same sources come together, and the first of them is FRESH.
START, ROLE, ROOT, GATE, ORDER, FRESH = range(6)
# A sweep cannot narrow a value that reads just one other, and hardly one that reads two.
# It always narrows a root.
FOLLOWER, PAIR, ORDINARY, WANTED = range(4)


@dataclass(frozen=True, eq=False)
class Blocks(Bundle):
    """A dense layer lists its columns in `sources`, and a sparse one the column of each weight."""

    layers: Indices
    sources: Indices
    weights: Array  # row by row
    singles: Singles  # the same, but a dense layer's column by column
    facts: Array  # a column per value
    places: Indices  # a column per value, and one more for the last START
    outputs: int
    largest: float
    roundoff: float  # of the coarsest precision


def make_blocks(network: Network) -> Blocks:
    """Lay the network out."""
    ends = np.cumsum([network.inputs, *(len(layer.bias) for layer in network.layers)])
    total, table, weights, singles = int(ends[-1]), [], [], []
    sources: list[Indices] = []
    counts, matrices = [np.zeros(1 + network.inputs, np.int64)], []
    for first, layer in zip(ends, network.layers, strict=False):
        matrix = sparse.csr_matrix(layer.weights)
        rows, used = len(layer.bias), np.unique(matrix.indices)
        is_dense = 4 * matrix.nnz > rows * len(used)
        listed = sum(map(len, sources))
        table.append((first, rows, is_dense * len(used), listed, layer.activation))
        block = matrix[:, used].toarray() if is_dense else matrix.data
        sources.append(layer.start + (used if is_dense else matrix.indices))
        weights.append(block.ravel())
        singles.append(block.T.ravel())
        counts.append(np.full(rows, len(used)) if is_dense else np.diff(matrix.indptr))
        parts = matrix.data, matrix.indices + layer.start, matrix.indptr
        matrices.append(sparse.csr_matrix(parts, shape=(rows, total)))
    whole = sparse.vstack([sparse.csr_matrix((network.inputs, total)), *matrices], format="csr")
    facts, places = np.zeros((STEEPNESS + 1, total)), np.zeros((FRESH + 1, total + 1), np.int64)
    facts[BIAS, network.inputs :] = np.concatenate([layer.bias for layer in network.layers])
    facts[RELATIVE:SLIP] = network.roundings
    places[START] = np.cumsum(np.concatenate(counts))
    gates = places[GATE, :-1] = network.gates
    reads = (whole != 0) @ (1 + (gates >= 0))  # a product counts as two values
    places[ROLE, :-1] = np.clip(reads - 1, FOLLOWER, ORDINARY)
    _find_roots(network, whole, facts, places)
    readers = np.bincount(np.append(whole.indices, gates[gates >= 0]), minlength=total)
    demands, before = [], 0
    for first, end, matrix, row in zip(ends, ends[1:], matrices, table, strict=False):
        groups = np.zeros(end - first) if row[COLUMNS] else _groups(matrix)
        places[ORDER, first:end] = first + np.argsort(groups, kind="stable")
        places[FRESH, first:end] = np.diff(np.sort(groups), prepend=-1) > 0
        # A gain is a sum over the value's readers, of products of three rounded numbers.
        read = np.append(
            matrix.indices, gates[first:end] if row[ACTIVATION] == PRODUCT else gates[:0]
        )
        facts[SLIP, first:end] = np.expm1(SINGLE * (readers[read].max(initial=0) + 8))
        entries = np.diff(matrix.indptr)[np.isin(places[ROLE, first:end], (PAIR, ORDINARY))]
        demands.append(before * np.minimum(entries / 32, 1.0).sum())
        before += matrix.nnz
    portions = np.array(demands) / (np.cumsum(demands[::-1])[::-1] + 1)
    facts[PORTION, network.inputs :] = np.repeat(portions, np.diff(ends))
    with np.errstate(over="ignore"):  # a sweep that meets an infinite weight narrows nothing
        narrow = np.concatenate(singles).astype(np.float32)
    return Blocks(
        np.array(table, np.int64),
        np.concatenate(sources).astype(np.int64),
        np.concatenate(weights).astype(np.float64),
        narrow,
        facts,
        places,
        network.outputs,
        min(network.largest, float(np.finfo(network.precision).max)),
        roundoff(network.precision),
    )


def _groups(matrix: sparse.csr_matrix) -> Indices:
    """Number the rows by the columns that they read: a convolution's by their windows."""
    numbers: dict[bytes, int] = {}
    rows = np.split(matrix.indices, matrix.indptr[1:-1])
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])


def _find_roots(network: Network, whole: sparse.csr_matrix, facts: Array, places: Indices) -> None:
    """Follow each output back for as long as it reads one value."""
    kinds = np.repeat(
        [0, *(layer.activation for layer in network.layers)],
        [network.inputs, *(len(layer.bias) for layer in network.layers)],
    )
    entries, outputs = np.diff(whole.indptr), np.arange(len(kinds) - network.outputs, len(kinds))
    roots, steepness = outputs.copy(), np.ones(len(outputs))
    while (going := (entries[roots] == 1) & (places[ROLE, roots] == FOLLOWER)).any():
        at = whole.indptr[roots[going]]
        roots[going] = whole.indices[at]
        monotone = kinds[roots[going]] <= SOFTPLUS  # with a slope of at most 1
        with np.errstate(over="ignore"):
            steepness[going] *= np.where(monotone, np.abs(whole.data[at]), INF)
    places[ROOT, outputs], facts[STEEPNESS, outputs] = roots, steepness
    places[ROLE, roots[places[ROLE, roots] > FOLLOWER]] = WANTED
