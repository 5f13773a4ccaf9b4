"""Train BenchMARL's MAPPO or IPPO on navigation, behind the safety filter. It needs the benchmarl extra.

python examples/train_benchmarl.py ippo
"""

import sys
from pathlib import Path

from benchmarl.algorithms import IppoConfig, MappoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models.mlp import MlpConfig

from mfcbf_gym.wrappers import benchmarl_task

ALGORITHMS = {"mappo": MappoConfig, "ippo": IppoConfig}


def experiment(algorithm: str, folder: Path, *, batches: int = 40, seed: int = 0) -> Experiment:
    task = benchmarl_task(
        "mfcbf/Navigation-v0", lidar=12, n_agents=4, size=(1, 1), horizon=4.5, num_threads=1
    )
    config, network = ExperimentConfig.get_from_yaml(), MlpConfig.get_from_yaml()
    network.num_cells = [64, 64]
    config.on_policy_n_envs_per_worker = 40
    config.on_policy_collected_frames_per_batch = 6000  # a whole episode of each env
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 500, 5
    config.max_n_frames, config.lr, config.gamma = 6000 * batches, 1e-3, 0.9
    config.evaluation_interval, config.render, config.loggers = 6000 * 10, False, ["csv"]
    folder.mkdir(parents=True, exist_ok=True)
    config.save_folder = str(folder)
    algorithm_config = ALGORITHMS[algorithm].get_from_yaml()
    return Experiment(
        task=task, algorithm_config=algorithm_config, model_config=network, seed=seed, config=config
    )


if __name__ == "__main__":
    experiment(sys.argv[1] if sys.argv[1:] else "mappo", Path("results/benchmarl")).run()
