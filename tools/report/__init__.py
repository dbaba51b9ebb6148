"""The HTML report and the exports of a replay."""
