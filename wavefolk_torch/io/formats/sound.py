"""Telling a recording from a file of notes. Listening to it is the job of ``audio/``."""

import re

SOUND_FORMATS = "wav, flac, mp3, ogg, opus, m4a, webm, aiff, caf, wma, amr and others"
SOUND_SUFFIXES = (
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".aif", ".aiff", ".aifc", ".caf", ".au", ".snd"),
    *(".flac", ".ape", ".wv", ".tta", ".shn", ".dsf", ".voc", ".sph"),
    *(".mp3", ".mp2", ".mpga", ".aac", ".m4a", ".m4b", ".m4r", ".ogg", ".oga", ".opus", ".spx"),
    *(".wma", ".asf", ".amr", ".awb", ".3ga", ".ac3", ".eac3", ".dts", ".mka", ".weba", ".mpc"),
    *(".ra", ".rm", ".oma", ".aa3", ".dss", ".qcp"),
    # Films, for their sound track.
    *(".mp4", ".m4v", ".mov", ".3gp", ".3g2", ".webm", ".mkv", ".avi", ".wmv", ".flv", ".ogv"),
    *(".mpg", ".mpeg", ".vob", ".m2ts", ".mxf"),
)

# By FFmpeg's names. Each of these holds its sound itself, and names no other file to play.
_SIGNS = {
    "wav": rb"(?:RIFF|RIFX|RF64|BW64)....WAVE",
    "w64": rb"riff\x2e\x91\xcf\x11",
    "aiff": rb"FORM....AIF[FC]",
    "caf": rb"caff\0\x01",
    "au": rb"\.snd\0",
    "flac": rb"fLaC",
    "ogg": rb"OggS",
    "mp4": rb"....ftyp",
    "matroska": rb"\x1aE\xdf\xa3",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "amr": rb"#!AMR(?:-WB)?\n",
    "avi": rb"RIFF....AVI ",
    "wv": rb"wvpk...\0",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "mp3": rb"ID3[\x02-\x04]|\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]",
}
SOUND_MAGIC = b"|".join(_SIGNS.values())
# All containers that may be opened. Those without a sign here are left to FFmpeg to recognise.
CONTAINERS = (
    *_SIGNS,
    *("ac3", "ape", "dsf", "dss", "dts", "dv", "eac3", "flv", "iff", "ircam", "loas", "mpc"),
    *("mpc8", "mpeg", "mpegts", "mxf", "nistsphere", "nut", "oma", "qcp", "rm", "shn", "sox"),
    *("tak", "truehd", "tta", "voc"),
)


def container_of(head: bytes) -> str | None:
    """The container that the first bytes of a file show. Whatever has an ID3 tag counts as mp3."""
    return next((name for name, sign in _SIGNS.items() if re.match(sign, head, re.S)), None)
