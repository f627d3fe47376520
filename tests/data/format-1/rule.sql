CASE WHEN `age` <= 50.02D
  THEN CASE WHEN CAST(`site` AS STRING) = 'icu'
    THEN 'c'
    ELSE 'a' END
  ELSE CASE WHEN CAST(`site` AS STRING) = 'icu'
    THEN 'c'
    ELSE 'b' END END
