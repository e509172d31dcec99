@echo off
rem Sets everything up and runs the demo. Arguments go to `swapyard demo`.
setlocal
cd /d "%~dp0.."
call scripts\setup.cmd llama
if errorlevel 1 exit /b 1
.venv\Scripts\python.exe -m proxy demo %*
exit /b %errorlevel%
