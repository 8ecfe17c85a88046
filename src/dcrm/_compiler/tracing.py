"""Running a pointwise torch function on symbols, to get its result as scalar expressions.

A symbol travels inside an ordinary float64 tensor, as a NaN whose spare bits number it. So
whatever only moves data (indexing, `stack`, views, assignment) needs no rule. Each op that
computes is intercepted, and done on NumPy arrays of expressions. A truth travels in an int16
tensor instead, so that it stays one until it is cast, as it would in torch.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from dcrm._compiler import eigenvalues
from dcrm._compiler.expressions import Expression, Term, ordered, read, value
from dcrm._compiler.rules import ARRAYWISE, ELEMENTWISE, Untraceable, each

_NAN, _SPARE_BITS = 0x7FFC << 48, 32
# A truth is stored as its number plus this. With more symbols, compiling would take minutes.
_MOST_SYMBOLS = 2**14
_TRUTHS = (torch.bool, torch.int16)
_GIVE_TRUTHS = ("lt", "gt", "le", "ge", "eq", "ne", "logical_and", "logical_or", "logical_not")
# What each of these ops is, if all its operands are truths.
_ON_TRUTHS = {
    **dict.fromkeys(["add", "maximum", "bitwise_or"], "logical_or"),
    **dict.fromkeys(["mul", "minimum", "bitwise_and"], "logical_and"),
    **{"bitwise_not": "logical_not", "bitwise_xor": "ne", "where": "where"},
}
_EIGENVECTOR = read("eigenvector")
_MOVES = """cat stack clone copy_ _unsafe_view index index_select gather roll flip repeat triu tril
diag_embed index_put index_put_ constant_pad_nd fill_ zero_ zeros_like ones_like full_like
empty_like new_zeros new_ones new_full new_empty squeeze_ unsqueeze_ transpose_ t_""".split()  # noqa: SIM905


def _is_symbolic(tensor: Tensor) -> bool:
    if tensor.dtype == torch.int16:
        return bool((tensor >= _MOST_SYMBOLS).any())
    return tensor.dtype == torch.float64 and bool(tensor.isnan().any())


class _Leaks(TorchFunctionMode):
    """Outside torch a symbol is just a NaN, which comparisons and `clip` would swallow."""

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(op, "__name__", "") in ("numpy", "tolist", "__array__", "__dlpack__"):
            with _disable_current_modes():
                if _is_symbolic(args[0]):
                    raise Untraceable("a step outside torch's ops, in NumPy or plain Python")
        return op(*args, **kwargs or {})


class _Tracer(TorchDispatchMode):
    """The numbers that an op is given become parameters, so that changing one changes no code.

    Only whole exponents, booleans, and the zeros and ones of a tensor stay in the expression.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name, self._symbols = name, list[Expression]()
        self.parameters: dict[Expression, float] = {}
        self.spectra: list[eigenvalues.Spectrum] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def packed(self, terms: Any, *, truths: bool = False) -> Tensor:
        terms = np.asarray(terms, object)
        out = np.empty(terms.shape, np.int16 if truths else float)
        bits, offset = (out, _MOST_SYMBOLS) if truths else (out.view(np.int64), _NAN)
        for at, term in np.ndenumerate(terms):
            if isinstance(term, Expression):
                self._check_size()
                bits[at] = offset + len(self._symbols)
                self._symbols.append(term)
            else:
                out[at] = term
        return torch.from_numpy(out)

    def unpacked(self, tensor: Tensor) -> np.ndarray:
        numbers, out = tensor.detach().cpu().double().numpy(), np.empty(tensor.shape, object)
        for at, bits in np.ndenumerate(numbers.view(np.int64)):
            number = float(numbers[at])
            if bits >> _SPARE_BITS == _NAN >> _SPARE_BITS:
                out[at] = self._symbols[bits - _NAN]
            elif tensor.dtype == torch.int16 and number >= _MOST_SYMBOLS:
                out[at] = self._symbols[int(number) - _MOST_SYMBOLS]
            else:
                out[at] = number if number in (0, 1, -1) else self._parameter(number)
        return out

    def _check_size(self) -> None:
        if max(len(self._symbols), len(self.parameters)) >= _MOST_SYMBOLS:
            raise Untraceable(f"over {_MOST_SYMBOLS:,} numbers")

    def _parameter(self, number: float) -> Expression:
        self._check_size()
        self.parameters[leaf := value(self._name, len(self.parameters))] = float(number)
        return leaf

    def _operand(self, given: Any) -> Any:
        if isinstance(given, Tensor):
            return self.unpacked(given)
        if isinstance(given, bool):
            return float(given)
        return None if given is None else self._parameter(given)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        symbolic = any(map(_is_symbolic, tensors))
        if symbolic and name.endswith("_") and args[0].dtype not in (torch.float64, torch.int16):
            raise Untraceable(f"{name}, into a tensor of {args[0].dtype}")
        if not symbolic or op.is_view or name in _MOVES:
            if symbolic and {torch.float64, torch.int16} <= {t.dtype for t in tensors}:
                args = tree_map_only(Tensor, self._as_numbers, args)
            result = op(*args, **kwargs)
            fresh = isinstance(result, Tensor) and not tensors and result.is_floating_point()
            return result.double() if fresh else result  # so that symbols can be assigned into it
        if name == "_to_copy":
            return self._cast(args[0], kwargs.get("dtype", args[0].dtype))
        if name == "_linalg_eigh":
            return self._eigenvalues(*args[:2])
        if name in ARRAYWISE:
            result = ARRAYWISE[name](*tree_map_only(Tensor, self.unpacked, args), **kwargs)
            if isinstance(result, tuple):
                return tree_map(lambda r: r if isinstance(r, Tensor) else self.packed(r), result)
            return self.packed(result, truths=name in ("amax", "amin") and args[0].dtype in _TRUTHS)
        result = self._elementwise(name.rstrip("_"), args, kwargs)
        if name.endswith("_"):
            return args[0].copy_(result if args[0].dtype in _TRUTHS else self._as_numbers(result))
        return result

    def _elementwise(self, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        on_truths = all(isinstance(a, bool) or getattr(a, "dtype", None) in _TRUTHS for a in args)
        truths = name in _GIVE_TRUTHS or (on_truths and name in _ON_TRUTHS)
        name = _ON_TRUTHS.get(name, name) if on_truths else name
        if name not in ELEMENTWISE or kwargs.keys() - {"alpha", "value"}:
            raise Untraceable(f"torch's {name}")
        # A float of 1 or 2 counts as whole too, so that such a law is seen to be quadratic.
        exponent = args[1] if name == "pow" and not isinstance(args[1], Tensor) else None
        if isinstance(exponent, int) or exponent in (1.0, 2.0):
            operands = [self._operand(args[0]), int(exponent)]
        else:
            operands = list(map(self._operand, args))
        options = {key: self._operand(given) for key, given in kwargs.items()}
        return self.packed(each(partial(ELEMENTWISE[name], **options), *operands), truths=truths)

    def _as_numbers(self, tensor: Tensor) -> Tensor:
        return self.packed(self.unpacked(tensor)) if tensor.dtype == torch.int16 else tensor

    def _cast(self, tensor: Tensor, dtype: torch.dtype) -> Tensor:
        if not (dtype.is_floating_point or tensor.dtype in _TRUTHS):
            raise Untraceable(f"a cast to {dtype}")
        return self.packed(self.unpacked(tensor), truths=dtype in _TRUTHS)

    def _eigenvalues(self, matrices: Tensor, half: str = "L") -> tuple[Tensor, Tensor]:
        if matrices.shape[-1] not in (2, 3):
            raise Untraceable("the eigenvalues of a matrix of other than two or three rows")
        terms = self.unpacked(matrices.mT if half == "U" else matrices)
        values = np.empty(terms.shape[:-1], object)
        for at in np.ndindex(terms.shape[:-2]):
            self.spectra.append(eigenvalues.spectrum_of(terms[at]))
            values[at] = self.spectra[-1][0]
        return self.packed(values), self.packed(np.full(terms.shape, _EIGENVECTOR))


def trace(
    function: Callable[..., Tensor],
    name: str,
    *inputs: np.ndarray | Mapping[str, np.ndarray],
) -> tuple[list[Term], dict[Expression, float]]:
    """The function's values on arrays of expressions, and the values of its parameters."""
    tracer = _Tracer(name)
    with torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"):
        tensors = tree_map(tracer.packed, inputs)
        try:
            with tracer, _Leaks():
                result = function(*tensors)
            terms = tracer.unpacked(result)
        except Untraceable:
            raise
        except Exception as error:  # a fault of the user's is raised again when torch runs it
            raise Untraceable(f"a step that gives {type(error).__name__} on symbols") from error
    if _EIGENVECTOR in ordered(terms.flat):
        raise Untraceable("eigenvectors")
    completed = [eigenvalues.with_second_order(term, tracer.spectra) for term in terms.flat]
    return completed, tracer.parameters
