CASE WHEN `lab` <= 1.2D
  THEN CASE WHEN CAST(`ward` AS STRING) = 'A   '
    THEN 'no  '
    ELSE 'yes ' END
  ELSE CASE WHEN CAST(`ward` AS STRING) = 'A   '
    THEN 'yes '
    ELSE 'no  ' END END
