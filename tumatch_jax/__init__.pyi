from .basis import make_basis as make_basis
from .errors import IdentificationError as IdentificationError
from .errors import InputError as InputError
from .errors import MissingExtraError as MissingExtraError
from .errors import SolveError as SolveError
from .errors import TooLargeError as TooLargeError
from .errors import TumatchError as TumatchError
from .matching import Matching as Matching
from .results.equilibrium import Equilibrium as Equilibrium
from .results.fit import Fit as Fit
from .shocks import AttributeShocks as AttributeShocks
from .shocks import Free as Free
from .shocks import Logit as Logit
from .shocks import NestedLogit as NestedLogit
from .shocks import Probit as Probit
from .shocks import Shocks as Shocks

__version__: str
from .estimation.estimator import estimate as estimate
from .estimation.nonparametric import entropy as entropy
from .estimation.nonparametric import invert as invert
from .estimation.nonparametric import social_surplus as social_surplus
from .market import Market as Market
from .solving import solve as solve
