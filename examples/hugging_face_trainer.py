"""The Hugging Face Trainer with one site on each rank. The sites differ in size.

    torchrun --nproc-per-node=2 examples/hugging_face_trainer.py

The lines marked "elmix" are all that mixing takes. The model is a tiny BERT with random weights.
With GPUs, let each rank see only its own, as docs/own-model.md says.
"""

import os
import tempfile

import torch
import torch.distributed as dist
import transformers

import elmix  # elmix


def make_rows(count: int) -> list[dict[str, torch.Tensor]]:
    """The label says whether the first token is odd."""
    return [{"input_ids": ids, "labels": ids[0] % 2} for ids in torch.randint(1, 9, (count, 3))]


def main() -> None:
    if not dist.is_initialized():
        dist.init_process_group("gloo")
    rank = dist.get_rank()
    # Otherwise the Trainer would wrap the model in DDP, and deal each site's rows among all ranks.
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE"):  # elmix
        os.environ.pop(name, None)  # elmix
    torch.manual_seed(rank)
    rows, heldout, test = make_rows(320 + 160 * rank), make_rows(40), make_rows(100)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=9, num_hidden_layers=1, **sizes)
    config.initializer_range = 0.2
    model = transformers.BertForSequenceClassification(config)

    mixer = elmix.Mixer(model, "heldout", heldout=heldout, heldout_at="sites", every=5)  # elmix

    class Mix(transformers.TrainerCallback):  # elmix
        def on_step_end(self, *_: object, **__: object) -> None:  # elmix
            mixer.step()  # elmix

    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            num_train_epochs=1,
            learning_rate=0.01,
            save_strategy="no",
            report_to=[],
            disable_tqdm=True,
        )
        trainer = transformers.Trainer(model, arguments, train_dataset=rows)
        trainer.add_callback(Mix())  # elmix
        with mixer.join():  # elmix
            trainer.train()
        output = trainer.predict(test)

    print(
        f"site {rank} test error: {(output.predictions.argmax(1) != output.label_ids).mean():.2f}"
    )
    if rank == 0:
        print("weights of site 0:", *(f"{weight:.2f}" for weight in mixer.p[0]))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
