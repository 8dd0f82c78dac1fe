"""Marks the restorer as one node for Dynamo.

Marking imports all of Dynamo, which takes over a second. So this module is imported only from
code that is being compiled.
"""

import torch

from tvrestore.restore.traced import as_tensors

restored = torch.compiler.allow_in_graph(as_tensors)
