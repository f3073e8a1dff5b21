"""Which tensors are a model's head. A principal may mix the rest, the body, by other weights."""

from elmix.exchange.flat import FlatModels
from elmix.tasks.task import Task


def find_head(flat: FlatModels, task: Task) -> list[str]:
    """The last layer that is mixed, if it has a row of weights for each output and follows others.

    Otherwise there is no telling where the body ends, and the list is empty.
    """
    shapes = {slot.name: slot.shape for block in flat.trained for slot in block.slots}
    names = [name for name, _ in flat.template.named_parameters() if name in shapes]
    layer = names[-1].rpartition(".")[0]
    head = [name for name in names if name.rpartition(".")[0] == layer]
    # Two classes may share one logit.
    outputs = {1, 2} if task.family.categorical and task.outputs == 2 else {task.outputs}
    fits = all(shapes[name] and shapes[name][0] in outputs for name in head)
    return head if fits and len(head) < len(names) else []
