"""Synthetic survey, paired-tow, sediment and fishery files, drawn from a known population."""
