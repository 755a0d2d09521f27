"""Lightning trains on a fifth of the rows in each epoch, with weights.

Without the lines marked "new", and with the code after each "was", it is the ordinary script.
To resume from checkpoints, add the callback that docs/trainers.md shows.
"""

import geoopt
import lightning
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample, training  # new

torch.manual_seed(0)
features = torch.randn(2500, 16)
classes = features[:, :4].argmax(1)
data = TensorDataset(features[:2000], classes[:2000])


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.ball = geoopt.PoincareBall()
        self.encoder, self.head = torch.nn.Linear(16, 8), torch.nn.Linear(8, 4)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points = self.ball.expmap0(self.encoder(x))
        return points, self.head(points)

    def training_step(self, batch: list) -> Tensor:
        rows, batch = batch  # new
        x, y = batch
        points, logits = self(x)
        losses = cross_entropy(logits, y, reduction="none")
        sampler.record(rows, scores=1 - (-losses).exp(), embeddings=points)  # new
        losses = sampler.weights(rows) * losses  # new
        return losses.mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.03)


model = Classifier()
module = HyperbolicStratifiedSample(ratio=0.2, manifold=model.ball)  # new
sampler = CoresetSampler(module, n=len(data))  # new
loader = DataLoader(training.Indexed(data), 50, sampler=sampler)  # was: DataLoader(data, 50, True)
lightning.Trainer(max_epochs=10, logger=False, enable_checkpointing=False).fit(model, loader)

guesses = model(features[2000:])[1].argmax(1)
print(f"test accuracy: {(guesses == classes[2000:]).float().mean():.1%}")
