"""The stage that turns readings, with their times and text, into the records that methods take."""
