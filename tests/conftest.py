import os

import torch

# Tiny models gain nothing from threads, and test workers would fight over the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
