"""Which class each of our analytic agents is in an env."""

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.coverage.feedback import DensityFeedback
from mfcbf_gym.agents.coverage.nominal import NominalCoverage
from mfcbf_gym.agents.coverage.tracking import Tracking
from mfcbf_gym.agents.coverage.transport import Transport
from mfcbf_gym.agents.local_laws import local_law
from mfcbf_gym.agents.navigation import Navigator, Straight
from mfcbf_gym.agents.shepherding.feedback import FeedbackShepherd
from mfcbf_gym.agents.shepherding.nominal import NominalShepherd
from mfcbf_gym.agents.shepherding.sheepdog import Sheepdog
from mfcbf_gym.agents.shepherding.strombom import Strombom
from mfcbf_gym.agents.simple import Adversary, Random, Still
from mfcbf_gym.envs.episode import Setup


def laws_for(setup: Setup) -> dict[str, type[Agent]]:
    """Return them by name. A user's task has only those that need to know nothing of it."""
    scenario = setup.scenario
    laws: dict[str, type[Agent]] = {}
    if scenario.task == "coverage":
        per_agent = Transport if scenario.is_steady else Tracking
        laws = {
            "nominal": NominalCoverage if getattr(scenario, "target", None) else Still,
            "feedback": DensityFeedback if setup.form.action_grid else per_agent,
        }
    elif scenario.task == "shepherding":
        laws = {
            "nominal": NominalShepherd,
            "feedback": Sheepdog if scenario.flock_model else FeedbackShepherd,
            "strombom": Strombom,
        }
    elif scenario.task == "navigation":
        laws = {"nominal": Straight, "feedback": Navigator}
    laws |= {"local-feedback": local_law(scenario)} if laws else {}
    return laws | {"random": Random, "adversary": Adversary}
