"""The synthetic configs that the daemon is measured on."""

import random

GOOD_F0, WORSE_F0 = 0.985, 0.96  # Four links meet 0.9 unpurified at the first, and not at the second.
SLOW_LINKS = 16  # A shorter chain is searched too fast to be in the way.


def ring(links: int, paths: int) -> str:
    """A synthetic ring, with a 4-link path from each of the first so many nodes."""
    text = f"[defaults]\nf0 = {GOOD_F0}\nt2_s = 1\np2 = 1e-3\nmemory_qubits = 3\nlength_km = 5\n"
    for number in range(links):
        text += f'[[link]]\nname = "l{number}"\nnodes = ["n{number}", "n{(number + 1) % links}"]\n'
    for number in range(paths):
        nodes = [f"n{(number + hop) % links}" for hop in range(5)]
        text += f'[[path]]\nname = "p{number}"\nnodes = {nodes}\ntarget_fidelity = 0.9\n'
    return text


def long_chain(links: int) -> str:
    chance = random.Random(0)
    return "[defaults]\nt2_s = 10\np1 = 1e-4\np2 = 1e-4\np_meas = 1e-4\nmemory_qubits = 16\n" + "".join(
        f'[[link]]\nname = "l{number}"\nnodes = ["n{number}", "n{number + 1}"]\n'
        f"length_km = {chance.uniform(9, 11)}\nf0 = {chance.uniform(0.965, 0.975)}\n"
        for number in range(links)
    )


def slow_paths(count: int) -> str:
    """Separate chains whose memories dephase so fast that a search is slow. Links are s0.0, s0.1, ..."""
    chance, text = random.Random(0), ""
    for path in range(count):
        nodes = [f"s{path}n{number}" for number in range(SLOW_LINKS + 1)]
        for number in range(SLOW_LINKS):
            text += f'[[link]]\nname = "s{path}.{number}"\nnodes = {nodes[number : number + 2]}\n'
            text += f'length_km = {chance.uniform(5, 25)}\nefficiency = 0.3\nmemory_noise = "dephasing"\n'
            text += "t2_s = 0.08\n"
        text += f'[[path]]\nname = "slow{path}"\nnodes = {nodes}\ntarget_fidelity = 0.75\n'
    return text
