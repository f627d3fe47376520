"""Auxiliary sources that keep their rows: the two rounds of messages, and the rules of what may leave a site.

Start at lead.py, which asks, and site.py, which answers. remote_source.py is the `AuxiliarySource` that the replies
make. The messages are declared in study.py, site_summary.py, effect_models.py, lead_models.py, questions.py and
second_reply.py. A site's outcome is read in site_outcome.py, and leaves by outcome_sums.py and contrast_reply.py.
What protects a patient is in disclosure.py, suppression.py and noise.py.

A lead and a site may run different releases. So no key of a message, and nothing that goes into a digest or into
`Noise.about`, may change without a new format: see formats.py.
"""
