"""A plain loop that trains on a fifth of the rows in each epoch, with weights.

Without the lines marked "new", and with the code after each "was", it is the ordinary script.
"""

import geoopt
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample, training  # new

torch.manual_seed(0)
features = torch.randn(2500, 16)
classes = features[:, :4].argmax(1)
data = TensorDataset(features[:2000], classes[:2000])

ball = geoopt.PoincareBall()
encoder, head = torch.nn.Linear(16, 8), torch.nn.Linear(8, 4)
optimizer = torch.optim.Adam([*encoder.parameters(), *head.parameters()], lr=0.03)

sampler = CoresetSampler(HyperbolicStratifiedSample(ratio=0.2, manifold=ball), n=len(data))  # new
loader = DataLoader(training.Indexed(data), 50, sampler=sampler)  # was: DataLoader(data, 50, True)

for _ in range(10):
    for batch in loader:
        rows, batch = batch  # new
        x, y = batch
        points = ball.expmap0(encoder(x))
        losses = cross_entropy(head(points), y, reduction="none")
        sampler.record(rows, scores=1 - (-losses).exp(), embeddings=points)  # new
        losses = sampler.weights(rows) * losses  # new
        optimizer.zero_grad()
        losses.mean().backward()
        optimizer.step()

guesses = head(ball.expmap0(encoder(features[2000:]))).argmax(1)
print(f"test accuracy: {(guesses == classes[2000:]).float().mean():.1%}")
