import random

from litellm_context_relay.cli.terminal import ago, printable, until

NOW = "2030-01-01T12:00:00Z"


def test_times_read_as_people_say_them():
    assert until("2030-01-01T14:14:30Z", NOW) == "in 2h 14m"
    assert until("2030-01-01T11:00:00Z", NOW) == "now"
    assert ago("2030-01-01T11:58:59.500Z", NOW) == "1m ago"
    assert ago("2030-01-01T12:00:03Z", NOW) == "just now"


def test_escapes_go_and_words_in_any_script_stay():
    assert printable("\x1b[31mGrüße\x1b[0m\t\x1b]8;;link\x1b\\世界\u202e") == "Grüße 世界"


def test_no_mix_of_control_characters_survives():
    chance = random.Random(1)
    pieces = [
        "\x1b",
        "[",
        "]",
        "2J",
        "\x9b",
        "\x9d",
        "\x07",
        "\r",
        "\n",
        "\x08",
        "\u202e",
        "\u2028",
        "\ud83d",
        "a",
        "\\",
    ]
    for _ in range(2000):
        assert printable("".join(chance.choices(pieces, k=12))).isprintable()
