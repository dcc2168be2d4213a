"""Fast numerical evaluation of CasADi expressions and their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .._libraries import SX, Array, Matrix, ca, np, sparse

DENSE_SIDE = 150  # a matrix with no side longer than this is returned dense
SYMBOLIC_WORK = 3e6  # the most (nodes x sweeps) that a symbolic Jacobian may take


class Compiled:
    """A function from arrays to arrays: first the `vectors`, then the `matrices`.

    It calls CasADi through buffers, which costs a microsecond where a plain call costs forty.
    With `batch`, the first input and each vector hold that many rows, one for each point.
    """

    def __init__(
        self,
        inputs: Sequence[SX],
        vectors: Sequence[SX] = (),
        matrices: Sequence[SX] = (),
        batch: int = 0,
    ) -> None:
        outputs = [*(v if v.is_dense() else ca.densify(v) for v in vectors), *matrices]
        function = ca.Function("compiled", list(inputs), outputs)
        self._inputs = [np.zeros(symbols.numel()) for symbols in inputs]
        self._outputs = [np.zeros(output.nnz()) for output in outputs]
        if batch:
            function = function.map("batch", "serial", batch, list(range(1, len(inputs))), [])
            self._inputs[0] = np.zeros((batch, inputs[0].numel()))
            self._outputs = [np.zeros((batch, len(output))) for output in self._outputs]
        self._function = function
        self._buffer, self._run = function.buffer()
        for position, array in enumerate(self._inputs):
            self._buffer.set_arg(position, memoryview(array.reshape(-1)))
        for position, array in enumerate(self._outputs):
            self._buffer.set_res(position, memoryview(array.reshape(-1)))
        self._shapers = [np.ndarray.copy] * len(vectors) + [_shaper(m) for m in matrices]

    def __call__(self, *arguments: Array) -> list[Array]:
        for array, argument in zip(self._inputs, arguments):
            array[...] = argument
        self._run()
        return [shape(array) for shape, array in zip(self._shapers, self._outputs)]


def _shaper(matrix: SX) -> Callable[[Array], Matrix]:
    """A function that turns the nonzeros of a symbolic matrix into a numerical one."""
    shape, pattern = matrix.shape, matrix.sparsity()
    rows, starts = np.array(pattern.row(), dtype=int), np.array(pattern.colind(), dtype=int)
    if max(shape) > DENSE_SIDE and (4 * len(rows) < shape[0] * shape[1] or not len(rows)):
        return lambda data: sparse.csc_array((data.copy(), rows, starts), shape=shape)
    places = rows * shape[1] + np.repeat(np.arange(shape[1]), np.diff(starts))

    def fill(data: Array) -> Array:
        full = np.zeros(shape[0] * shape[1])
        full[places] = data
        return full.reshape(shape)

    return fill


def compiled_jacobian(
    inputs: Sequence[SX], expressions: SX, variables: SX
) -> Callable[..., Matrix]:
    """The Jacobian as a function of the inputs.

    A dense Jacobian of a long expression is too large to build symbolically. It is then
    computed column by column from one directional derivative.
    """
    if not _is_costly(expressions, variables):
        whole = Compiled(inputs, matrices=[ca.jacobian(expressions, variables)])
        return lambda *arguments: whole(*arguments)[0]
    size = variables.numel()
    direction = ca.SX.sym("direction", size)
    sweep = Compiled([direction, *inputs], [ca.jtimes(expressions, variables, direction)])
    return lambda *arguments: np.column_stack(
        [sweep(np.eye(1, size, j)[0], *arguments)[0] for j in range(size)]
    )


def _is_costly(expressions: SX, variables: SX) -> bool:
    if not 40 < min(expressions.numel(), variables.numel()) <= 3000:
        return False
    pattern = ca.jacobian_sparsity(expressions, variables)
    if not pattern.nnz():
        return False
    sweeps = min(np.diff(pattern.colind()).max(), np.bincount(pattern.row()).max())
    return bool(sweeps * ca.n_nodes(expressions) > SYMBOLIC_WORK)
