from .comparison.scores import Comparison as Comparison
from .comparison.scores import LabelComparison as LabelComparison
from .comparison.scores import LesionComparison as LesionComparison
from .comparison.scores import compare as compare
from .viewing import draw_layer as draw_layer
from .viewing import view as view
