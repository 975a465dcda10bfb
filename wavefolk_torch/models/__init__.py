"""The classifiers, behind the protocol in ``protocol.py``, and their checkpoints."""
