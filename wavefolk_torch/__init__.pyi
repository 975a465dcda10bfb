from .collection.classifier import Classifier as Classifier
from .collection.classifier import Prediction as Prediction
from .collection.inspection import inspect_melody as inspect_melody
from .datasets import demo_corpus as demo_corpus
from .datasets import load_meertens as load_meertens
from .errors import CheckpointError as CheckpointError
from .errors import DataError as DataError
from .errors import SettingError as SettingError
from .errors import WavefolkError as WavefolkError
from .evaluation.grid import evaluate_grid as evaluate_grid
from .evaluation.run import evaluate as evaluate
from .io.corpus import read_corpus as read_corpus
from .io.reader import read_melodies as read_melodies
from .matching.alignment import AlignmentModel as AlignmentModel
from .matching.learned import LearnedModel as LearnedModel
from .melody import Corpus as Corpus
from .melody import Melody as Melody
from .model import Model as Model
from .model import Scores as Scores
from .ops.haar import HaarTransform as HaarTransform
from .training.loop import train_model as train_model
from .voting.multiscale import MultiscaleModel as MultiscaleModel
from .voting.paper import PaperModel as PaperModel

__version__: str
