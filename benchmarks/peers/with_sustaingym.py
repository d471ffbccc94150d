"""The time of 1,000 steps of SustainGym's EV environment, with and without its projection."""

import json
import time

from sustaingym.envs.evcharging import EVChargingEnv, GMMsTraceGenerator


def seconds_per_thousand(projects: bool) -> float:
    """Time one day of random actions, with its reset."""
    generator = GMMsTraceGenerator("caltech", "Summer 2019")
    env = EVChargingEnv(generator, project_action_in_env=projects)
    env.action_space.seed(0)
    env.reset(seed=0)
    env.step(env.action_space.sample())  # cvxpy compiles on first use
    actions = [env.action_space.sample() for _ in range(env.max_timestep)]
    began = time.process_time()
    env.reset(seed=1)
    for action in actions:
        env.step(action)
    return 1000 * (time.process_time() - began) / len(actions)


if __name__ == "__main__":
    seconds = {"seconds": seconds_per_thousand(True), "unprojected": seconds_per_thousand(False)}
    print(json.dumps(seconds))
