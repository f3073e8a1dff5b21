"""Lightning with one site on each rank. The sites differ in size, so they mix once an epoch.

    torchrun --nproc-per-node=2 examples/lightning_trainer.py

The lines marked "elmix" are all that mixing takes.
"""

import lightning
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import LambdaCallback  # elmix
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import elmix  # elmix


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.net(x)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.2)


def make_rows(count: int) -> TensorDataset:
    x = torch.randn(count, 4)
    return TensorDataset(x, (x[:, :2].sum(1) > 0).long())


def main() -> None:
    if not dist.is_initialized():
        dist.init_process_group("gloo")
    rank = dist.get_rank()
    torch.manual_seed(rank)
    model, rows, heldout = Classifier(), make_rows(100 + 50 * rank), make_rows(40)

    mixer = elmix.Mixer(model, "heldout", heldout=heldout, heldout_at="sites")  # elmix
    mix = LambdaCallback(on_train_epoch_end=lambda *_: mixer.mix())  # elmix

    trainer = lightning.Trainer(
        devices=1,  # elmix: with more, Lightning would wrap the model in DDP
        callbacks=[mix],  # elmix
        max_epochs=6,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(rows, batch_size=10, shuffle=True))

    x, y = make_rows(500).tensors
    print(f"site {rank} test error: {(model(x).argmax(1) != y).float().mean():.2f}")
    if rank == 0:
        print("weights of site 0:", *(f"{weight:.2f}" for weight in mixer.p[0]))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
