"""Independent draws in proportion to leverage, or to ridge leverage. The fit is biased."""

from torchlvs.methods.parts.independent import draw_independent
from torchlvs.methods.parts.request import Request, WeightedRows


def draw(request: Request) -> WeightedRows:
    """Draw `budget` rows with replacement."""
    return draw_independent(request, request.factors.scores(request.ridge))
