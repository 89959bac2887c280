"""What things are called, for the report and the dashboard alike."""

DISCLAIMER = "Research and screening aid. Not a medical device."

WORDS = {
    "kinds": {"apnea": "Apnea", "hypopnea": "Hypopnea", "desaturation": "Oxygen dip"},
    "alerts": {
        "apnea_long": "Long pause",
        "spo2_low": "Low oxygen",
        "rate_high": "Many events",
        "rate_rising": "Getting worse",
        "signal_lost": "Signal lost",
    },
    "roles": {
        "spo2": "SpO2",
        "pulse": "Pulse",
        "heart_rate": "Heart rate",
        "ecg": "ECG",
        "rr": "Heartbeats",
        "flow": "Airflow",
        "thorax": "Chest",
        "abdomen": "Abdomen",
    },
    "methods": {
        "polygraphy": "Breathing sensors",
        "fused": "SpO2 and heartbeat model",
        "spo2": "SpO2 model",
        "inception": "SpO2 20-minute model",
        "odi3": "Oxygen dips alone (ODI3)",
        "ecg": "Heartbeat model",
    },
    #: The methods again, short enough for a row of the ward.
    "sources": {
        "polygraphy": "breathing",
        "fused": "SpO2 + heart",
        "spo2": "SpO2",
        "odi3": "oxygen dips",
        "ecg": "heart only",
    },
}


def word(table: str, key: str) -> str:
    """A user's own operator may add names, which are shown as they are."""
    return WORDS[table].get(key, key)
