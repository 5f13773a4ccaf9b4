"""The interface for tasks, and a file for each of ours. docs/own-task.md shows how to write one."""

from mfcbf_gym.tasks.task import State, Task

__all__ = ["State", "Task"]
