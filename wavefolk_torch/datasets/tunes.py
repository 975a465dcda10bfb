"""Traditional tunes, as phrases of **kern notes: ``4c`` is a quarter note on middle C."""

TUNES = {
    "Alle meine Entchen": "8c 8d 8e 8f 4g 4g | 8a 8a 8a 8a 2g | 8a 8a 8a 8a 2g"
    " | 8f 8f 8f 8f 4e 4e | 8g 8g 8g 8g 2c",
    "Amazing Grace": "4d 2g 8b 8g 2b 4a 2g 4e 2d | 4d 2g 8b 8g 2b 4a 2.dd"
    " | 4b 4.dd 8b 8dd 8b 2g 4d 4.e 8g 8g 8e 2d | 4d 2g 8b 8g 2b 4a 2.g",
    "Au clair de la lune": "8g 8g 8g 8a 4b 4a 8g 8b 8a 8a 2g | 8g 8g 8g 8a 4b 4a 8g 8b 8a 8a 2g"
    " | 8a 8a 8a 8a 4e 4e 8a 8g 8f# 8e 2d | 8g 8g 8g 8a 4b 4a 8g 8b 8a 8a 2g",
    "Auld Lang Syne": "4d 4.g 8g 4g 4b 4.a 8g 4a | 4b 4.g 8g 4b 4dd 2.ee"
    " | 4ee 4.dd 8b 4b 4g 4.a 8g 4a | 4b 4.g 8e 4e 4d 2.g",
    "Drunken Sailor": "4a 8a 8a 4a 8a 8a 4a 4d 4f 4a | 4g 8g 8g 4g 8g 8g 4g 4c 4e 4g"
    " | 4a 8a 8a 4a 8a 8a 4a 4b 4cc 4dd | 4cc 4a 4g 4e 2d 2d",
    "Frère Jacques": "4c 4d 4e 4c 4c 4d 4e 4c | 4e 4f 2g 4e 4f 2g"
    " | 8g 8a 8g 8f 4e 4c 8g 8a 8g 8f 4e 4c | 4c 4G 2c 4c 4G 2c",
    "Greensleeves": "8a 4cc 8dd 8.ee 16ff 8ee 4dd 8b 8.g 16a | 8b 4cc 8a 8.a 16g# 8a 4b 8g# 4e"
    " | 8a 4cc 8dd 8.ee 16ff 8ee 4dd 8b 8.g 16a | 8b 8.cc 16b 8a 8.g# 16f# 8g# 4.a 4a",
    "Hänschen klein": "8g 8e 4e 8f 8d 4d 8c 8d 8e 8f 8g 8g 4g | 8g 8e 4e 8f 8d 4d 8c 8e 8g 8g 2c"
    " | 8d 8d 8d 8d 8d 8e 4f 8e 8e 8e 8e 8e 8f 4g | 8g 8e 4e 8f 8d 4d 8c 8e 8g 8g 2c",
    "London Bridge": "4.g 8a 4g 4f 4e 4f 2g | 4d 4e 2f 4e 4f 2g | 4.g 8a 4g 4f 4e 4f 2g"
    " | 2d 2g 4e 2.c",
    "Old MacDonald": "4g 4g 4g 4d 4e 4e 2d | 4b 4b 4a 4a 2.g | 4d 4g 4g 4g 4d 4e 4e 2d"
    " | 4b 4b 4a 4a 1g",
    "Pop Goes the Weasel": "4c 8c 4d 8d 8e 8g 8e 4c | 8G 4c 8c 4d 8d 4.e 4c"
    " | 8G 4c 8c 4d 8d 8e 8g 8e 4.c | 4.a 4d 8f 4.e 4.c",
    "Scarborough Fair": "2d 4d 2a 4a 4.e 8f 4e 2.d | 4a 4cc 2dd 4cc 4a 4b 4g 2.a"
    " | 4dd 2dd 4dd 2cc 4a 4a 4g 4f 4e 2c | 2d 4a 2g 4f 4e 4d 4c 2.d",
    "Sur le pont d'Avignon": "8g 8g 4g 8a 8a 4a | 8b 8cc 8dd 8g 8f# 8g 8a 8d"
    " | 8g 8g 4g 8a 8a 4a | 8b 8cc 8dd 8g 8a 8f# 4g",
    "Twinkle, Twinkle": "4c 4c 4g 4g 4a 4a 2g | 4f 4f 4e 4e 4d 4d 2c | 4g 4g 4f 4f 4e 4e 2d"
    " | 4g 4g 4f 4f 4e 4e 2d | 4c 4c 4g 4g 4a 4a 2g | 4f 4f 4e 4e 4d 4d 2c",
    "Yankee Doodle": "8g 8g 8a 8b 8g 8b 8a 8d | 8g 8g 8a 8b 4g 4f# | 8g 8g 8a 8b 8cc 8b 8a 8g"
    " | 8f# 8d 8e 8f# 4g 4g",
}
