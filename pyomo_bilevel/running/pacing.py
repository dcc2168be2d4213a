"""Do something ever more rarely as a search goes on."""


def is_power_of_two(count: int) -> bool:
    return count.bit_count() == 1
