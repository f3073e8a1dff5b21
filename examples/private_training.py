"""Differentially private training with Opacus at each site, and mixing between the sites.

    pip install opacus
    torchrun --nproc-per-node=3 examples/private_training.py

Each site's ε covers its training rows. It does not cover its validation rows, of which exact
summaries go to rank 0, nor the number of its rows. See docs/privacy.md.
"""

import secrets

import torch
import torch.distributed as dist
from opacus import PrivacyEngine
from opacus.data_loader import DPDataLoader
from torch import nn
from torch.utils.data import TensorDataset

import elmix

# The same at all sites, whatever their sizes: a mix waits for every rank.
EPOCHS, STEPS_AN_EPOCH = 10, 20
EPSILON, DELTA = 3.0, 1e-5


def make_rows(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    x = torch.randn(count, 4)
    return x, (x[:, 0] + x[:, 1] > 0).long()


def train(model: nn.Module, rows: TensorDataset, mixer: elmix.Mixer) -> float:
    """Returns the ε that was spent."""
    # Whoever can repeat the noise or the choice of rows can undo them, so neither may come from
    # the global generator, whose seed is usually in the script for all to read.
    secret = torch.Generator().manual_seed(secrets.randbits(63))
    engine = PrivacyEngine(accountant="rdp")
    private_model, optimizer, batches = engine.make_private_with_epsilon(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=0.5),
        data_loader=DPDataLoader(rows, sample_rate=1 / STEPS_AN_EPOCH, generator=secret),
        target_epsilon=EPSILON,
        target_delta=DELTA,
        epochs=EPOCHS,
        max_grad_norm=1.0,
        noise_generator=secret,
    )
    for _ in range(EPOCHS):
        for x, y in batches:
            optimizer.zero_grad()
            nn.functional.cross_entropy(private_model(x), y).backward()
            optimizer.step()
            mixer.step()
            secret.manual_seed(secrets.randbits(63))  # torch keeps only 32 bits of any one seed
    return engine.get_epsilon(DELTA)


def main() -> None:
    if not dist.is_initialized():
        dist.init_process_group("gloo")
    rank = dist.get_rank()
    torch.manual_seed(rank)
    rows, validation = TensorDataset(*make_rows(500 + 250 * rank)), make_rows(100)
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2))

    mixer = elmix.Mixer(model, "heldout", heldout_at="sites", heldout=validation, every=10)
    epsilon = train(model, rows, mixer)

    x, y = make_rows(1000)
    accuracy = (model(x).argmax(1) == y).float().mean()
    print(f"site {rank}: accuracy {accuracy:.3f} at epsilon {epsilon:.2f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
