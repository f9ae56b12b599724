"""A Hydra application of your own, made of the configs that come with torch_gtsp.

python examples/hydra_app.py width=16 optimizer=sgd trainer.steps=200
python examples/hydra_app.py -m mask=points,gaps
"""

import hydra
import lightning
from hydra.utils import instantiate

from torch_gtsp.training import FlowDataModule, ImputationModule


@hydra.main(config_path="conf", config_name="app", version_base="1.3")
def main(config):
    lightning.seed_everything(config.seed)
    data = FlowDataModule(
        instantiate(config.dataset), mask=instantiate(config.mask), seed=config.seed
    )
    module = ImputationModule(instantiate(config.model), optimizer=instantiate(config.optimizer))
    trainer = instantiate(config.trainer, callbacks=config.callbacks)
    trainer.fit(module, datamodule=data)
    (scores,) = trainer.validate(module, datamodule=data, verbose=False)
    print(f"The validation error is {scores['val/error']:.3f}")
    return scores["val/error"]  # what a search minimises


if __name__ == "__main__":
    main()
