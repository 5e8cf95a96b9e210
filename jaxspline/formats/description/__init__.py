"""A source's description: its files with their samples cut out, as FLAC keeps foreign metadata.

A list of fields to keep is always short of something. So a reader only says where the samples lay,
and all else stays as it was. `docs/format.md` specifies the parts that a description consists of.
"""
