"""exp, log and log1p as LLVM code without branches, so that loops over them can be vectorised.

Each is within two units in the last place.
"""

import functools
import math
import re
import struct


def literal(value: float) -> str:
    """A double as LLVM writes it."""
    return f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"


_LOG_TWO_HIGH, _LOG_TWO_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest integer in a double's low bits


def _horner(x: str, coefficients: list[float]) -> str:
    """Leaves the polynomial in %p0. Coefficients are in rising order."""
    lines, previous = [], literal(coefficients[-1])
    for i in reversed(range(len(coefficients) - 1)):
        arguments = f"double {previous}, double {x}, double {literal(coefficients[i])}"
        lines.append(f"%p{i} = call double @llvm.fmuladd.f64({arguments})")
        previous = f"%p{i}"
    return "\n".join(lines)


# exp(x) = 2^k exp(r), with the power split in two so that subnormal results come out right.
_EXP = f"""
%small = fcmp olt double %input, -750.0
%raised = select i1 %small, double -750.0, double %input
%large = fcmp ogt double %raised, 710.0
%x = select i1 %large, double 710.0, double %raised
%scaled = fmul double %x, {literal(1 / math.log(2))}
%shifted = fadd double %scaled, {literal(_ROUNDER)}
%k = fsub double %shifted, {literal(_ROUNDER)}
%rough = call double @llvm.fmuladd.f64(double %k, double {literal(-_LOG_TWO_HIGH)}, double %x)
%r = call double @llvm.fmuladd.f64(double %k, double {literal(-_LOG_TWO_LOW)}, double %rough)
{_horner("%r", [1 / math.factorial(i) for i in range(14)])}
%bits = bitcast double %shifted to i64
%biased = add i64 %bits, 2046
%both = and i64 %biased, 4095
%one = lshr i64 %both, 1
%other = sub i64 %both, %one
%one.bits = shl i64 %one, 52
%other.bits = shl i64 %other, 52
%one.power = bitcast i64 %one.bits to double
%other.power = bitcast i64 %other.bits to double
%partial = fmul double %p0, %one.power
%result = fmul double %partial, %other.power
"""

# log(x) = k log 2 + 2 atanh(s), where x = 2^k m, m lies within a factor of root two of one, and
# s = (m - 1) / (m + 1).
_LOG = f"""
%tiny = fcmp olt double %input, {literal(2.0**-1000)}
%factor = select i1 %tiny, double {literal(2.0**100)}, double 1.0
%x = fmul double %input, %factor
%bits = bitcast double %x to i64
%moved = add i64 %bits, {0x3FF0000000000000 - 0x3FE6A09E667F3BCD}
%exponent = lshr i64 %moved, 52
%exponent.bits = or i64 %exponent, {0x4330000000000000}
%exponent.real = bitcast i64 %exponent.bits to double
%bias = select i1 %tiny, double {literal(2.0**52 + 1123)}, double {literal(2.0**52 + 1023)}
%k = fsub double %exponent.real, %bias
%fraction = and i64 %moved, {2**52 - 1}
%m.bits = add i64 %fraction, {0x3FE6A09E667F3BCD}
%m = bitcast i64 %m.bits to double
%f = fsub double %m, 1.0
%sum = fadd double %m, 1.0
%s = fdiv double %f, %sum
%z = fmul double %s, %s
{_horner("%z", [2 / (2 * i + 3) for i in range(10)])}
%series = fmul double %z, %p0
%rest = fsub double %series, %f
%near = call double @llvm.fmuladd.f64(double %s, double %rest, double %f)
%low = call double @llvm.fmuladd.f64(double %k, double {literal(_LOG_TWO_LOW)}, double %near)
%usual = call double @llvm.fmuladd.f64(double %k, double {literal(_LOG_TWO_HIGH)}, double %low)
%finite = fcmp olt double %input, {literal(math.inf)}
%above = select i1 %finite, double %usual, double %input
%negative = fcmp olt double %input, 0.0
%signed = select i1 %negative, double {literal(math.nan)}, double %above
%zero = fcmp oeq double %input, 0.0
%result = select i1 %zero, double {literal(-math.inf)}, double %signed
"""

# The second term makes up for what 1 + x loses to rounding.
_LOG1P = f"""
%u = fadd double %input, 1.0
{_LOG.replace("%input", "%u").replace("%result", "%rough")}
%kept = fsub double %u, 1.0
%lost = fsub double %input, %kept
%change = fdiv double %lost, %u
%corrected = fadd double %rough, %change
%is_number = fcmp ord double %change, 0.0
%result = select i1 %is_number, double %corrected, double %rough
"""

INLINE = {"exp": _EXP, "log": _LOG, "log1p": _LOG1P}


@functools.cache
def _widened(text: str, width: int) -> str:
    if width == 1:
        return text
    text = re.sub(r"\b(double|i64|i1)\b", rf"<{width} x \1>", text).replace(".f64", f".v{width}f64")
    text = re.sub(r" (0x\w+|-?\d+\.\d+)\b", r" splat (double \1)", text)
    return re.sub(r", (\d+)\n", r", splat (i64 \1)\n", text)


def inlined(operation: str, argument: str, name: str, width: int) -> list[str]:
    """Lines that leave the function's value in ``%name``, for a scalar or a vector."""
    text = _widened(INLINE[operation], width).replace("%", f"%{name}.")
    return (
        text.replace(f"%{name}.input", argument).replace(f"{name}.result", name).strip().split("\n")
    )
