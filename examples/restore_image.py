"""Remove the noise from an image of a million pixels, and save the picture.

Usage: python examples/restore_image.py [OUTPUT.png]. Needs the `plot` extra.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import scg_jax

SIDE = 1000


def draw_scene():
    """Overlapping discs on a ramp."""
    rows, columns = jnp.mgrid[:SIDE, :SIDE] / SIDE
    scene = 0.2 + 0.3 * columns
    for row, column, size, shade in jax.random.uniform(jax.random.key(1), (25, 4)):
        inside = jnp.hypot(rows - row, columns - column) < 0.03 + 0.15 * size
        scene = jnp.where(inside, shade, scene)
    return scene


def objective(image, noisy):
    """Stay near the data, and pay for total variation, which is rounded off to be smooth."""
    down, right = image[1:, :-1] - image[:-1, :-1], image[:-1, 1:] - image[:-1, :-1]
    return 0.5 * jnp.sum((image - noisy) ** 2) + 0.4 * jnp.sum(jnp.sqrt(down**2 + right**2 + 1e-4))


clean = draw_scene()
noisy = clean + 0.25 * jax.random.normal(jax.random.key(0), clean.shape)
result = scg_jax.minimize(objective, noisy, args=(noisy,), gtol=1e-3, progress=True)
print(result)

figure, panels = plt.subplots(1, 2, figsize=(12, 6.3), layout="constrained")
for panel, name, image in zip(panels, ("noisy", "restored"), (noisy, result.x), strict=True):
    title = f"{name}: PSNR {-10 * jnp.log10(jnp.mean((image - clean) ** 2)):.1f} dB"
    print(title)
    panel.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    panel.set(title=title, xticks=[], yticks=[])
path = sys.argv[1] if len(sys.argv) > 1 else "restored.png"
figure.savefig(path)
print(f"saved {path}")
