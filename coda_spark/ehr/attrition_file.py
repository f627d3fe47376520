"""The name and the version of the file that says where every stay went. Reading it needs no Spark."""

ATTRITION = "attrition.json"
ATTRITION_FORMAT = 1
