"""State-space models of wild populations, as a block of a PyMC model."""

from pymc_popssm import models, plots
from pymc_popssm.distributions.cells import CellCounts
from pymc_popssm.distributions.closed import ClosedCaptures
from pymc_popssm.distributions.complete_data import CompleteJollySeber
from pymc_popssm.distributions.detection import distance_cells, removal_cells
from pymc_popssm.distributions.external import ParticlesLikelihood
from pymc_popssm.distributions.fates import KnownFate, NestSurvival
from pymc_popssm.distributions.individuals import IndividualCormackJollySeber
from pymc_popssm.distributions.jolly_seber import JollySeber
from pymc_popssm.distributions.marray import CormackJollySeber, RingRecovery, by_age
from pymc_popssm.distributions.movement import MovementMultinomial, movement_kernel
from pymc_popssm.distributions.multistate import (
    MultieventRecapture,
    MultistateRecapture,
    state_transition,
)
from pymc_popssm.distributions.n_mixture import NMixture
from pymc_popssm.distributions.robust import RobustDesign
from pymc_popssm.distributions.spatial.mask import trap_mask
from pymc_popssm.distributions.spatial.recapture import SpatialRecapture
from pymc_popssm.io.captures import read_capture_histories
from pymc_popssm.io.distances import distance_bands
from pymc_popssm.io.histories import CaptureHistories
from pymc_popssm.io.mark import read_nests
from pymc_popssm.io.marrays import read_marray, tabulate_marray
from pymc_popssm.io.spatial import read_spatial_captures, read_traps
from pymc_popssm.io.tables import read_table
from pymc_popssm.io.visits import read_visits
from pymc_popssm.population.life_cycle import LifeCycle, Process
from pymc_popssm.population.population import Population
from pymc_popssm.population.processes import (
    Ageing,
    Birth,
    Harvest,
    Immigration,
    Maturation,
    Movement,
    Release,
    SexAssignment,
    Survival,
)
from pymc_popssm.population.rates import BevertonHolt, Ricker, Rule
from pymc_popssm.samplers import automatic as _automatic  # noqa: F401  (registers with pm.sample)
from pymc_popssm.samplers.filters.particle_filter import ParticleFilter
from pymc_popssm.samplers.hmc.count_hmc import CountHMC
from pymc_popssm.samplers.loop.sampling import sample
from pymc_popssm.samplers.pmcmc.particle_gibbs import ParticleGibbs
from pymc_popssm.samplers.pmcmc.pmmh import PMMH
from pymc_popssm.samplers.shared.cycle import in_turn
from pymc_popssm.samplers.single_site.ars import ARSGibbs
from pymc_popssm.samplers.single_site.jolly_seber_gibbs import JollySeberGibbs
from pymc_popssm.samplers.single_site.t_metropolis import (
    ContinuousTMetropolis,
    DiscreteTMetropolis,
    HybridMetropolis,
)
from pymc_popssm.samplers.smc.fitting import sample_smc
from pymc_popssm.samplers.smc.liu_west.liu_west import sample_liu_west
from pymc_popssm.workflow.abundance import n_mixture_abundance
from pymc_popssm.workflow.calibration import Calibration, calibrate
from pymc_popssm.workflow.checks import compute_log_likelihood, predictive_check, prior_overlap
from pymc_popssm.workflow.comparison import Comparison, compare_models
from pymc_popssm.workflow.decisions import decision_table
from pymc_popssm.workflow.demography import demography
from pymc_popssm.workflow.extending import extend
from pymc_popssm.workflow.forecasting.forecast import forecast, quasi_extinction
from pymc_popssm.workflow.jolly_seber import jolly_seber_mle, jolly_seber_posterior
from pymc_popssm.workflow.ltre import ltre
from pymc_popssm.workflow.mle.fit import find_mle
from pymc_popssm.workflow.mle.result import MaximumLikelihood
from pymc_popssm.workflow.recapture_tests import recapture_tests
from pymc_popssm.workflow.residuals import one_step_residuals
from pymc_popssm.workflow.retrospective import Retrospective, retrospective
from pymc_popssm.workflow.sensitivity import prior_sensitivity
from pymc_popssm.workflow.spatial import spatial_abundance, spatial_density

__version__ = "0.1.0"

__all__ = [
    "PMMH",
    "ARSGibbs",
    "Ageing",
    "BevertonHolt",
    "Birth",
    "Calibration",
    "CaptureHistories",
    "CellCounts",
    "ClosedCaptures",
    "Comparison",
    "CompleteJollySeber",
    "ContinuousTMetropolis",
    "CormackJollySeber",
    "CountHMC",
    "DiscreteTMetropolis",
    "Harvest",
    "HybridMetropolis",
    "Immigration",
    "IndividualCormackJollySeber",
    "JollySeber",
    "JollySeberGibbs",
    "KnownFate",
    "LifeCycle",
    "Maturation",
    "MaximumLikelihood",
    "Movement",
    "MovementMultinomial",
    "MultieventRecapture",
    "MultistateRecapture",
    "NMixture",
    "NestSurvival",
    "ParticleFilter",
    "ParticleGibbs",
    "ParticlesLikelihood",
    "Population",
    "Process",
    "Release",
    "Retrospective",
    "Ricker",
    "RingRecovery",
    "RobustDesign",
    "Rule",
    "SexAssignment",
    "SpatialRecapture",
    "Survival",
    "by_age",
    "calibrate",
    "compare_models",
    "compute_log_likelihood",
    "decision_table",
    "demography",
    "distance_bands",
    "distance_cells",
    "extend",
    "find_mle",
    "forecast",
    "in_turn",
    "jolly_seber_mle",
    "jolly_seber_posterior",
    "ltre",
    "models",
    "movement_kernel",
    "n_mixture_abundance",
    "one_step_residuals",
    "plots",
    "predictive_check",
    "prior_overlap",
    "prior_sensitivity",
    "quasi_extinction",
    "read_capture_histories",
    "read_marray",
    "read_nests",
    "read_spatial_captures",
    "read_table",
    "read_traps",
    "read_visits",
    "recapture_tests",
    "removal_cells",
    "retrospective",
    "sample",
    "sample_liu_west",
    "sample_smc",
    "spatial_abundance",
    "spatial_density",
    "state_transition",
    "tabulate_marray",
    "trap_mask",
]
