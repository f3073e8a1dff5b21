"""An ordinary torchrun loop with elmix added. The last rank's labels are wrong.

    torchrun --nproc-per-node=4 examples/own_loop.py

The lines marked "elmix" are all that mixing takes.
"""

import torch
import torch.distributed as dist

import elmix  # elmix


def make_rows(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    x = torch.randn(count, 4)
    return x, (x[:, :2].sum(1, keepdim=True)).tanh() + 0.1 * torch.randn(count, 1)


def main() -> None:
    if not dist.is_initialized():
        dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(rank)
    x, y = make_rows(40)
    if rank == ranks - 1:
        y = -y
    model = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)

    heldout = make_rows(50) if rank == 0 else None  # elmix
    mixer = elmix.Mixer(model, "heldout", heldout=heldout, every=10)  # elmix

    for _ in range(400):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(x), y).backward()
        optimizer.step()
        mixer.step()  # elmix

    if rank == 0:
        x, y = make_rows(1000)
        print(f"test error: {torch.nn.functional.mse_loss(model(x), y):.3f}")
        print("trust:", *(f"{trust:.2f}" for trust in mixer.trust))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
