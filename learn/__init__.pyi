from .evaluation import Evaluation as Evaluation
from .evaluation import evaluate as evaluate
from .training import TrainResult as TrainResult
from .training import train as train
