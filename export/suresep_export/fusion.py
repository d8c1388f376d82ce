"""Put back together the operators that tracing takes apart.

On arrays as small as a cell's, onnxruntime's time goes by the number of nodes.
"""

from typing import Any

from onnxscript.rewriter.pattern import RewriteRule, RewriteRuleSet


def _fused_sum(name: str, inner: Any) -> RewriteRule:
    return RewriteRule(
        lambda op, x, axes, keepdims: op.ReduceSum(inner(op, x), axes, keepdims=keepdims),
        lambda op, x, axes, keepdims: op.op(name, x, axes, keepdims=keepdims),
    )


FUSIONS = [
    RewriteRuleSet(
        [
            RewriteRule(
                lambda op, x: op.Div(x, op.Add(op.Abs(x), 1)), lambda op, x: op.Softsign(x)
            ),
            RewriteRule(
                lambda op, x, y: op.Mul(op.Reciprocal(x), y), lambda op, x, y: op.Div(y, x)
            ),
            _fused_sum("ReduceSumSquare", lambda op, x: op.Pow(x, 2)),
            _fused_sum("ReduceL1", lambda op, x: op.Abs(x)),
        ]
    ),
    RewriteRuleSet([RewriteRule(lambda op, x: op.Pow(x, 2), lambda op, x: op.Mul(x, x))]),
]
