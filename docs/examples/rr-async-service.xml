<!-- For WinSW 2, as rr-async-service.exe in the same folder. It sets BASE to that folder. -->
<service>
  <id>rrasync</id>
  <name>RFID gateway</name>
  <description>Polls RFID readers, and serves their events.</description>
  <executable>%BASE%\venv\Scripts\python.exe</executable>
  <arguments>-m rr_async serve "%BASE%\site.toml" --journal "%BASE%\data\journal.db"</arguments>
  <!-- The log is then in UTF-8. -->
  <env name="PYTHONUTF8" value="1"/>
  <!-- Add RR_ASYNC_TOKEN and the broker's password in the same way, if there are any. -->
  <serviceaccount>
    <domain>NT AUTHORITY</domain>
    <user>LocalService</user>
  </serviceaccount>
  <logpath>%BASE%\data</logpath>
  <log mode="roll-by-size"/>
  <onfailure action="restart" delay="5 sec"/>
  <stoptimeout>20 sec</stoptimeout>
</service>
