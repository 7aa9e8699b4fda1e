"""Swing up a pole on a cart with the least effort, and ask what a longer pole would cost."""

import jax
import jax.numpy as jnp

import scg_jax

# Near upright the pole is unstable, and float32 would leave the slope about two digits.
jax.config.update("jax_enable_x64", True)

STEPS, SECONDS = 60, 2.0
POLE_MASS, GRAVITY = 0.3, 9.81  # the cart's mass is 1
GOAL = {"place": jnp.array([1.0, jnp.pi]), "speed": 0.0}  # a metre along, upright, and at rest


def final_state(forces, length):
    def step(state, force):
        sine, cosine = jnp.sin(state["place"][1]), jnp.cos(state["place"][1])
        swing = POLE_MASS * sine * (length * state["speed"][1] ** 2 + GRAVITY * cosine)
        cart = (force + swing) / (1 + POLE_MASS * sine**2)
        pole = -(cart * cosine + GRAVITY * sine) / length
        speed = state["speed"] + SECONDS / STEPS * jnp.stack([cart, pole])
        return {"place": state["place"] + SECONDS / STEPS * speed, "speed": speed}, None

    return jax.lax.scan(step, {"place": jnp.zeros(2), "speed": jnp.zeros(2)}, forces)[0]


def effort(forces, length):
    return jnp.sum(forces**2) * SECONDS / STEPS


def least_effort(length, start):
    arrival = scg_jax.Constraint(final_state, GOAL, GOAL)
    result = scg_jax.minimize(effort, start, length, bounds=(-20, 20), constraints=arrival)
    return result.fun, result


(cost, result), slope = jax.value_and_grad(least_effort, has_aux=True)(0.4, jnp.zeros(STEPS))
print(f"success: {result.success}, missing the goal by {result.violation:.0e}")
print(f"least effort: {cost:.2f}")
print(f"its slope in the pole's length: {slope:.2f}")
longer, shorter = (least_effort(length, result.state)[0] for length in (0.402, 0.398))
print(f"the same by differences: {(longer - shorter) / 0.004:.2f}")
print(f"what a metre more of track would cost: {result.multipliers[0]['place'][0]:.2f}")
